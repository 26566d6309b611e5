"""The buffers of the solvers on a row grid, on either device: see csrc/common/rows.hpp."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.buffers import Buffer, Kernels, fields
from liftcore.solvers.primal_dual.buffers import pitch_of

ROW_SUMS = 8


class RowGrid(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "axes real_bytes"),
        ("shape", c_int64 * 3),
        ("pitch", c_int64),
        ("inverse_spacing", c_double * 3),
        ("inside", c_void_p),
        ("scratch_size", c_int64),
        *fields(c_void_p, "scratch sums"),
    )


class Pass(NamedTuple):
    number: int  # on the CPU
    kernels: tuple[str, ...]  # on a GPU


class RowKernels(Kernels, Protocol):
    def prepare(self, grid: RowGrid) -> int:
        """Set the scratch memory. Return how many sets of sums a pass writes."""

    def run(self, problem: Any, which: Pass, count: int = 1) -> None:
        """`problem` is a struct that starts with its `grid`."""


def stored_rows(shape: Sequence[int], axes: int) -> int:
    """`shape` is (z, y, x)."""
    return (shape[0] + 2 * (axes == 3)) * (shape[1] + 1) + 3


def axes_of(shape: Sequence[int]) -> int:
    return 2 + (shape[0] > 1)


def plane_size(shape: Sequence[int]) -> int:
    return stored_rows(shape, axes_of(shape)) * pitch_of(shape[2], 16)


class Rows:
    """Allocates arrays on one grid, and shows them as (plane, z, y, x)."""

    def __init__(
        self, kernels: RowKernels, shape: tuple[int, ...], axes: int, scratch_size: int = 0
    ) -> None:
        self.kernels, self.shape, self._pitch = kernels, shape, pitch_of(shape[2], kernels.lanes)
        self.grid = RowGrid(axes, 4, shape[::-1], self._pitch, scratch_size=scratch_size)
        self._sums = kernels.arena.zeros((kernels.prepare(self.grid), ROW_SUMS), np.float64)
        self.grid.sums = self._sums.pointer

    def connect(self, inside: NDArray[np.bool_] | bool, inverse_spacing: Sequence[float]) -> None:
        self._inside = self.filled([inside], np.float32)
        self.grid.inside, self.grid.inverse_spacing = self._inside.pointer, tuple(inverse_spacing)

    def zeros(self, planes: int, dtype: DTypeLike) -> Buffer:
        rows = stored_rows(self.shape, self.grid.axes)
        return self.kernels.arena.zeros((rows, planes, self._pitch), dtype)

    def filled(self, planes: Sequence[Any] | NDArray[Any], dtype: DTypeLike) -> Buffer:
        buffer = self.zeros(len(planes), dtype)
        with self.opened(buffer) as view:
            for target, plane in zip(view, planes, strict=True):
                target[...] = plane
        return buffer

    def _view(self, stored: NDArray[Any]) -> NDArray[Any]:
        depth, height, width = self.shape
        first = 2 + (self.grid.axes == 3) * (height + 1)
        slices = stored[first : first + depth * (height + 1)].reshape(
            depth, height + 1, *stored.shape[1:]
        )
        return slices[:, :height, :, :width].transpose(2, 0, 1, 3)

    def peek(self, buffer: Buffer) -> NDArray[Any]:
        """The next pass may change what this returns."""
        return self._view(buffer.peek())

    @contextmanager
    def opened(self, buffer: Buffer) -> Iterator[NDArray[Any]]:
        with buffer.opened() as stored:
            yield self._view(stored)

    def sums(self) -> list[float]:
        """Of the last pass that adds up. The last one is a maximum."""
        parts = np.ascontiguousarray(self._sums.peek().T)  # NumPy adds along rows pairwise
        return [*parts[:-1].sum(1).tolist(), float(parts[-1].max())]
