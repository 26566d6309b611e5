"""Lays a user's grid out as (z, y, x) for the solvers on a row grid, and chooses their device."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore import checks
from liftcore.backends import machine
from liftcore.backends.cpu.rows import CpuRows
from liftcore.backends.cuda.rows import CudaRows
from liftcore.backends.rows import RowKernels
from liftcore.solvers import devices, grid_inputs

ADVICE = "use a smaller grid"


class RowLayout:
    """Axes of length one are left out. `inverse_spacing` is for x, y and z, times `finest`."""

    def __init__(self, grid: tuple[int, ...], spacing: object) -> None:
        self.grid, steps = grid, grid_inputs.grid_spacing(spacing, len(grid))
        long_axes = [a for a in reversed(range(len(grid))) if grid[a] > 1] or [0]
        self.shape: tuple[int, ...] = (*(grid[a] for a in long_axes), 1, 1)[2::-1]
        self.finest = min(steps[a] for a in long_axes)
        self.inverse_spacing = [self.finest / steps[a] for a in long_axes]

    def plane(self, name: str, value: object) -> NDArray[np.float64]:
        """Check a weight: a number, or one for each pixel. The answer broadcasts to `shape`."""
        array: NDArray[Any] = checks.weights(name, value)
        if array.shape not in ((), self.grid):
            raise ValueError(
                f"{name} must be a number or have the grid's shape {self.grid}, got {array.shape}"
            )
        return array.astype(np.float64).reshape(self.shape if array.ndim else (1, 1, 1))


def row_kernels(device: str, threads: int, demand: devices.Demand, on_host: int) -> RowKernels:
    gpu = devices.placed(device, demand, on_host, ADVICE)
    return CpuRows(machine.select_threads(threads)) if gpu is None else CudaRows(gpu)
