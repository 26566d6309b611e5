"""Shape matching on the CPU: see backends.product.MatchingBackend."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.meshes.surface import Indices, Surface
from liftcore.runtime.buffers import Constants, HostArena
from liftcore.runtime.cpu import scalar_kernels
from liftcore.solvers.shape_matching.product import (
    COLUMN,
    Floats,
    ProductProblem,
    ProductSize,
    Programme,
    ProgrammeArrays,
)


class CpuIterates:
    def __init__(self, arrays: ProgrammeArrays, threads: int) -> None:
        self._threads, self._state = threads, (arrays.primal.copy(), arrays.dual.copy())
        self._arrays = (*arrays[1:4], *self._state, arrays.primal, arrays.dual)
        sizes = len(arrays.primal), len(arrays.dual), arrays.covered_rows
        self._struct = Programme(
            *sizes, *(array.ctypes.data for array in self._arrays), arrays.reach
        )

    def run(self, first: int, count: int, balance: float, finish: bool) -> None:
        scalar_kernels().steps(self._struct, first, count, balance, finish, self._threads)

    def state(self) -> tuple[Floats, Floats]:
        return self._state[0].copy(), self._state[1].copy()


class CpuMatching:
    """A solve on a GPU has one too, for listing columns."""

    device = "cpu"

    def __init__(self, problem: ProductProblem, threads: int) -> None:
        self._threads, self._size = threads, ProductSize.of(problem.source, problem.target)
        self.duals = np.zeros(self._size.rows, np.float32)
        self._least = np.zeros(self._size.groups, np.float32)
        self._keep = Constants(HostArena())
        self._struct = problem.struct(self._keep, self.duals.ctypes.data)

    def set_duals(self, rows: NDArray[np.int64], values: Floats) -> None:
        self.duals[rows] = values

    def price(self, enough: float, near: float) -> Floats:
        scalar_kernels().price(self._struct, enough, near, self._least, self._threads)
        return self._least

    def columns(self, groups: NDArray[Any], limits: NDArray[Any] | float) -> NDArray[Any]:
        """Return the columns of these groups whose reduced cost is within the group's limit."""
        most = np.array(np.broadcast_to(limits, groups.shape), np.float64)
        return np.asarray(
            scalar_kernels().columns(self._struct, groups.astype(np.int64), most, COLUMN)
        )

    def iterates(self, arrays: ProgrammeArrays) -> CpuIterates:
        return CpuIterates(arrays, self._threads)

    def close(self) -> None:
        """Host buffers go with their last reference."""


def decimated(surface: Surface, faces: int) -> tuple[Surface, Indices, Indices]:
    """Return a coarser surface, the vertices that it keeps, and each vertex's coarse one."""
    corners, joined = surface.faces.astype(np.int32, order="C"), np.empty(len(surface.points), "i4")
    scalar_kernels().collapse(np.ascontiguousarray(surface.points), corners, faces, joined)
    while not np.array_equal(joined[joined], joined):
        joined = joined[joined]
    kept, owner = np.unique(joined, return_inverse=True)
    return (
        Surface(surface.points[kept], owner[corners[corners[:, 0] >= 0]]),
        kept.astype(np.intp),
        owner,
    )
