"""A grid of blocks of pixels, on which the classes are learned, and paths across it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.grid_inputs import long_axes

Floats = NDArray[np.float32]

# About how many blocks there are, for one to three axes.
BLOCKS = (2_000, 12_000, 50_000)


class CoarseGrid:
    """Blocks are about as long along each axis. Its `spacing` is in units of the shortest side."""

    def __init__(self, grid: tuple[int, ...], spacing: Sequence[float]) -> None:
        self._grid, axes = grid, long_axes(grid)
        self.factors = [1] * len(grid)

        def lengths() -> list[int]:
            return [-(-n // factor) for n, factor in zip(grid, self.factors, strict=True)]

        side = 1.0
        while math.prod(lengths()) > 1.2 * BLOCKS[len(axes) - 1]:
            side *= 1.05
            self.factors = [
                min(max(round(side / h), 1), n) for h, n in zip(spacing, grid, strict=True)
            ]
        self.shape = tuple(lengths())
        sides = [factor * step for factor, step in zip(self.factors, spacing, strict=True)]
        self.side = min(sides[axis] for axis in axes)  # in units of the finest spacing
        self.spacing = [max(length / self.side, 1) for length in sides]
        self.across = math.prod(self.shape) ** (1 / len(axes))

    def means(self, array: NDArray[Any]) -> Floats:
        """Average over each block. The grid's axes come last."""
        for axis, factor in enumerate(self.factors, -len(self._grid)):
            along = np.moveaxis(array, axis, 0)
            total = along[::factor].astype(np.float32, order="K")
            for offset in range(1, factor):
                part = along[offset::factor]
                total[: len(part)] += part
            total[:-1] /= factor
            total[-1] /= len(along) - (len(total) - 1) * factor
            array = np.moveaxis(total, 0, axis)
        return array

    def interpolated(self, array: Floats) -> Floats:
        """Give each pixel a value between those of the blocks around it."""
        for axis in reversed(range(len(self._grid))):
            last = self.shape[axis] - 1
            at = ((np.arange(self._grid[axis]) + 0.5) / self.factors[axis] - 0.5).clip(0, last)
            low = at.astype(int)
            share = (at - low).astype("f4").reshape(-1, *[1] * (array.ndim - 1 - axis))
            rises = np.diff(array, axis=axis, append=array.take([last], axis))
            array = array.take(low, axis) + share * rises.take(low, axis)
        return array


class Paths:
    """The steps between neighbouring blocks, diagonal ones too."""

    def __init__(self, grid: CoarseGrid) -> None:
        from scipy import sparse

        self._count = math.prod(grid.shape)
        numbers = np.arange(self._count, dtype=np.int32).reshape(grid.shape)
        padded, ends, lengths = np.pad(numbers, 1, constant_values=-1), [], []
        for offset in itertools.product((-1, 0, 1), repeat=len(grid.shape)):
            if offset > (0,) * len(offset) and np.count_nonzero(offset) <= 2:
                window = tuple(
                    slice(1 + by, 1 + by + n) for by, n in zip(offset, grid.shape, strict=True)
                )
                ends.append(padded[window].ravel())
                lengths.append(np.linalg.norm(np.multiply(offset, grid.spacing)))
        targets = np.stack(ends, 1)
        self.first, kinds = np.nonzero(targets >= 0)
        self.second, self.lengths = targets[self.first, kinds], np.array(lengths, "f4")[kinds]
        rows = np.append(0, np.cumsum((targets >= 0).sum(1))).astype(np.int32)
        self._graph = sparse.csr_matrix(
            (np.ones(len(kinds)), self.second, rows), (self._count,) * 2
        )

    def rises(self, values: Floats) -> Floats:
        """Return each step's change in an array (channel, block)."""
        return np.asarray(values.take(self.second, 1) - values.take(self.first, 1))

    def distances(self, prices: Floats, sources: NDArray[np.bool_]) -> Floats:
        """Return the least sum of the steps' prices from any source to each block."""
        from scipy.sparse.csgraph import dijkstra

        self._graph.data[:] = prices
        found = dijkstra(self._graph, False, np.flatnonzero(sources), min_only=True)
        return np.asarray(found, np.float32)
