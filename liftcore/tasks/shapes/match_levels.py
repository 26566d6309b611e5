"""The way back from a matching of decimated meshes to the vertices of finer ones."""

from __future__ import annotations

import time

import numpy as np

from liftcore.meshes import similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.similarity import Features, Maps, Pair
from liftcore.meshes.surface import Indices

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
