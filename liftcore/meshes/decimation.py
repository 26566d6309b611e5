"""Decimated copies of meshes: see csrc/meshes/decimate.cpp."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from liftcore.meshes.repair import Mended
from liftcore.meshes.similarity import Pair
from liftcore.meshes.surface import Indices, Surface
from liftcore.runtime.cpu import Cpu


def decimated(surface: Surface, faces: int) -> tuple[Surface, Indices, Indices]:
    """Return a coarser surface, the vertices that it keeps, and each vertex's coarse one."""
    corners, joined = surface.faces.astype(np.int32, order="C"), np.empty(len(surface.points), "i4")
    points, kernels = np.ascontiguousarray(surface.points, float), Cpu(1).kernels("meshes/decimate")
    kernels.launch("decimate", points, len(points), corners, len(corners), faces, joined)
    while not np.array_equal(joined[joined], joined):
        joined = joined[joined]
    kept, owner = np.unique(joined, return_inverse=True)
    return (
        Surface(surface.points[kept], owner[corners[corners[:, 0] >= 0]]),
        kept.astype(np.intp),
        owner,
    )


class Level(NamedTuple):
    """Each field holds the source's and the target's."""

    meshes: tuple[Mended, Mended]
    kept: tuple[Indices, Indices]  # the finer vertex that each vertex is
    owners: tuple[Indices, Indices]  # the vertex that each finer one has joined

    @classmethod
    def of(cls, finer: tuple[Mended, Mended], faces: int) -> Level:
        def coarser(mesh: Mended) -> tuple[Mended, Indices, Indices]:
            surface, kept, owner = decimated(mesh.surface, faces)
            return Mended(surface, mesh.numbers[kept], owner[mesh.places], []), kept, owner

        return cls(*zip(*map(coarser, finer), strict=True))

    def samples(self, finer: Pair) -> Pair:
        own, other = (finer[i].coarser(self.kept[i], self.owners[i]) for i in range(2))
        return own, other
