"""The buffers of the solvers on a row grid, on either device: see csrc/common/rows.hpp."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.arrays import joined_parts
from liftcore.runtime.buffers import Buffer, on_host, opened
from liftcore.runtime.cuda.device import WARP, striding_warps
from liftcore.runtime.device import Device, Kernels

RowGrid = struct_type("common/rows.hpp", "RowGrid")

ROW_SUMS = 8

ADVICE = "use a smaller grid"


def pitch_of(width: int, lanes: int) -> int:
    """A gap that no lane writes keeps the rows' ends apart."""
    return width + -width % lanes + lanes


def stored_rows(shape: Sequence[int], axes: int) -> int:
    """`shape` is (z, y, x)."""
    return (shape[0] + 2 * (axes == 3)) * (shape[1] + 1) + 3


def axes_of(shape: Sequence[int]) -> int:
    return 2 + (shape[0] > 1)


def plane_size(shape: Sequence[int]) -> int:
    return stored_rows(shape, axes_of(shape)) * pitch_of(shape[2], 16)


class Rows:
    """Allocates arrays on one grid, shows them as (plane, z, y, x), and launches passes over it."""

    def __init__(
        self, device: Device, shape: tuple[int, ...], axes: int, scratch_size: int = 0
    ) -> None:
        self.device, self.shape, self.axes = device, shape, axes
        self.pitch = pitch_of(shape[2], device.lanes)
        self.grid = RowGrid(
            axes=axes, real_bytes=4, shape=shape[::-1], pitch=self.pitch, scratch_size=scratch_size
        )
        self._workers = shape[0] * shape[1]  # rows on the CPU, and warps on a GPU
        if device.on_gpu:
            runs = self._workers * -(-shape[2] // WARP)
            self._workers = striding_warps(runs, 8 * WARP * scratch_size + 1)
            self.grid.scratch = device.zeros(self._workers * WARP * scratch_size, np.float64)
        self.grid.sums = self._sums = device.zeros((self._workers, ROW_SUMS), np.float64)

    def connect(self, inside: NDArray[np.bool_] | bool, inverse_spacing: Sequence[float]) -> None:
        self.grid.inside = self.filled([inside], np.float32)
        self.grid.inverse_spacing = inverse_spacing

    def launch(self, kernels: Kernels, name: str, *arguments: Argument) -> None:
        kernels.launch(name, *arguments, threads=WARP * self._workers)

    def zeros(self, planes: int, dtype: DTypeLike) -> Buffer:
        return self.device.zeros((stored_rows(self.shape, self.axes), planes, self.pitch), dtype)

    def filled(self, planes: Sequence[Any] | NDArray[Any], dtype: DTypeLike) -> Buffer:
        buffer = self.zeros(len(planes), dtype)
        with self.opened(buffer) as view:
            for target, plane in zip(view, planes, strict=True):
                target[...] = plane
        return buffer

    def _view(self, stored: NDArray[Any]) -> NDArray[Any]:
        depth, height, width = self.shape
        first = 2 + (self.axes == 3) * (height + 1)
        slices = stored[first : first + depth * (height + 1)].reshape(
            depth, height + 1, *stored.shape[1:]
        )
        return slices[:, :height, :, :width].transpose(2, 0, 1, 3)

    def view(self, buffer: Buffer) -> NDArray[Any]:
        """Return the buffer itself, on its device."""
        return self._view(self.device.view(buffer))

    def peek(self, buffer: Buffer) -> NDArray[Any]:
        """Return the contents on the host. The next pass may change them."""
        return self._view(on_host(buffer))

    @contextmanager
    def opened(self, buffer: Buffer) -> Iterator[NDArray[Any]]:
        with opened(buffer) as stored:
            yield self._view(stored)

    def sums(self) -> list[float]:
        """Of the last pass that adds up. The last one is a maximum."""
        parts = joined_parts(self.device, self._sums)  # NumPy adds along rows pairwise
        return [*parts[:-1].sum(1).tolist(), float(parts[-1].max())]

    def sum(self, which: int) -> Any:
        """Return one of them, as a number that stays on the device."""
        return self.device.view(self._sums)[:, which].sum()
