"""Lays a user's grid out as (z, y, x), for the solvers that work along its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.grid_inputs import long_axes


class RowLayout:
    """Without axes of length one. Lists are for x, y and z; `inverse_spacing` is times `finest`."""

    def __init__(self, grid: tuple[int, ...], spacing: object) -> None:
        self.grid, steps = grid, grid_inputs.grid_spacing(spacing, len(grid))
        self.long_axes = long_axes(grid)
        self.shape: tuple[int, ...] = (*(grid[a] for a in self.long_axes), 1, 1)[2::-1]
        self.spacing = [steps[a] for a in self.long_axes]
        self.finest = min(self.spacing)
        self.inverse_spacing = [self.finest / step for step in self.spacing]

    def plane(self, name: str, value: object) -> NDArray[np.float64]:
        """Check a weight: a number, or one for each pixel. The answer broadcasts to `shape`."""
        array: NDArray[Any] = checks.weights(name, value)
        if array.shape not in ((), self.grid):
            raise ValueError(
                f"{name} must be a number or have the grid's shape {self.grid}, got {array.shape}"
            )
        return array.astype(np.float64).reshape(self.shape if array.ndim else (1, 1, 1))
