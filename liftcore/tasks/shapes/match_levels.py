"""The way back from a matching of decimated meshes to the vertices of finer ones.

The map is sharpened with more and more eigenfunctions: see Melzi and others, "ZoomOut: Spectral
Upsampling for Efficient Shape Correspondence" (2019).
"""

from __future__ import annotations

import math
import time

import numpy as np

from liftcore.meshes import similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.likeness import Blocks, most_alike
from liftcore.meshes.similarity import Features, Maps, Pair
from liftcore.meshes.surface import Indices, Points

# The share of the eigenfunctions that each step compares, and their weight beside the other costs.
ZOOM_SHARES, ZOOM_WEIGHT = (0.25, 0.5, 0.75, 1), 2.0


def _members(owner: Indices) -> list[Indices]:
    return np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1])


def _blocks(level: Level, partners: Indices) -> list[Blocks]:
    """Return the finer vertices of each vertex, and those within two edges of its partner."""
    own, other = map(_members, level.owners)
    links = level.meshes[1].surface.links()
    rings = (links @ links + links).tolil().rows
    near = [np.concatenate([other[vertex] for vertex in rings[partner]]) for partner in partners]
    return [Blocks.of(own), Blocks.of(near)]


def _nearest(blocks: list[Blocks], own: Features, other: Features, threads: int) -> Indices:
    (vertices, first), candidates = blocks
    places = most_alike((own, other), blocks, threads=threads)[0].places
    partners = np.empty(len(own.values), np.intp)
    partners[vertices] = candidates.vertices[candidates.first[:-1].repeat(np.diff(first)) + places]
    return partners


def _with(features: Features, values: Points) -> Features:
    return features._replace(values=np.hstack([features.values, values], dtype="f4"))


def refined(level: Level, maps: Maps, pair: Pair, deadline: float, threads: int) -> Indices:
    """Give each finer source vertex the most alike one near the partner of its own."""
    blocks, coarse = _blocks(level, maps[0]), level.samples(pair)
    functions = similarity.transfers(coarse, maps, similarity.finest_detail(coarse))
    own, other = (
        Features(*(part.astype("f4") for part in side))
        for side in similarity.features(pair, functions)
    )
    partners, (source, target) = _nearest(blocks, own, other, threads), pair
    for share in ZOOM_SHARES:
        if time.perf_counter() > deadline:
            break
        count = math.ceil(share * min(len(source.eigenvalues), len(target.eigenvalues)))
        basis, scale = source.functions[:, :count], math.sqrt(ZOOM_WEIGHT / count)
        functional_map = (target.functions[partners, :count].T * source.areas) @ basis
        carried = target.functions[:, :count] @ functional_map
        zoomed = _with(own, scale * basis), _with(other, scale * carried)
        partners = _nearest(blocks, *zoomed, threads)
    return partners
