"""The way back from a matching of decimated meshes to all vertices."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from liftcore.meshes import similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.repair import Mended
from liftcore.meshes.similarity import Features, Maps, Pair
from liftcore.meshes.surface import Indices, Points, Surface

REFINEMENTS = 5


def _members(owner: Indices) -> list[Indices]:
    return np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1])


def _blocks(level: Level, maps: Maps, side: int) -> list[tuple[Indices, Indices]]:
    """Return the finer vertices of each vertex, and those within two edges of its partner."""
    own, other = _members(level.owners[side]), _members(level.owners[1 - side])
    links = level.meshes[1 - side].surface.links()
    rings = (links @ links + links).tolil().rows
    return [
        (vertices, np.concatenate([other[vertex] for vertex in rings[partner]]))
        for vertices, partner in zip(own, maps[side], strict=True)
    ]


def _nearest(blocks: list[tuple[Indices, Indices]], own: Features, other: Features) -> Indices:
    partners = np.empty(len(own.values), np.intp)
    for vertices, candidates in blocks:
        offered = other.rows(candidates)
        for some in np.array_split(vertices, 1 + len(vertices) * len(candidates) // 2**20):
            partners[some] = candidates[similarity.dissimilarity(own.rows(some), offered).argmin(1)]
    return partners


def refined(level: Level, maps: Maps, pair: Pair, deadline: float) -> Indices:
    """Give each finer source vertex the most alike one near the partner of its own."""
    blocks, coarse = [_blocks(level, maps, side) for side in range(2)], level.samples(pair)
    functions = similarity.transfers(coarse, maps, similarity.finest_detail(coarse))
    forward = np.empty(0, np.intp)
    for left in reversed(range(REFINEMENTS)):
        own, other = similarity.features(pair, functions)
        before, forward = forward, _nearest(blocks[0], own, other)
        if not left or np.array_equal(before, forward) or time.perf_counter() > deadline:
            break
        both = forward, _nearest(blocks[1], other, own)
        functions = similarity.transfers(pair, both, similarity.finest_detail(pair))
    return forward


def _interpolated(surface: Surface, kept: Indices, owner: Indices, values: Points) -> Points:
    links: Any = surface.links()
    everywhere, neighbours = values[owner], links.sum(1)[:, None] + 1
    for _ in range(min(2 * len(owner) // len(kept) + 2, 40)):
        everywhere = (links @ everywhere + everywhere) / neighbours
        everywhere[kept] = values
    return everywhere


def spread(finer: tuple[Mended, Mended], level: Level, partners: Indices, pair: Pair) -> Indices:
    """Return the partners of the finer vertices, from those of the level's."""
    from scipy.spatial import cKDTree

    if all(len(kept) == len(owner) for kept, owner in zip(level.kept, level.owners, strict=True)):
        return partners
    # Eigenfunctions keep apart the limbs that touch.
    places = np.c_[level.meshes[1].surface.points, 0.05 * pair[1].functions[:, 1:8]]
    own, other = (
        _interpolated(finer[i].surface, level.kept[i], level.owners[i], values)
        for i, values in enumerate((places[partners], places))
    )
    return np.asarray(cKDTree(other).query(own)[1])
