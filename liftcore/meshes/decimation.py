"""Decimated copies of two meshes."""

from __future__ import annotations

from typing import NamedTuple

from liftcore.meshes.descriptors import Pair
from liftcore.meshes.repair import Mended
from liftcore.meshes.surface import Indices
from liftcore.solvers.shape_matching.cpu import decimated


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
