"""The arguments of a Lifting that does not fit at once, and the height of its strips."""

from __future__ import annotations

import bisect
import dataclasses
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.core.regularizers import Pairwise, Regularizer
from liftcore.runtime.cpu import aligned_zeros
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CELLS_PER_CALL, as_strips
from liftcore.solvers.labelling.inputs import MOST_COPIED_BYTES, CostScan
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.backend import footprint_of
from liftcore.solvers.lifting.inputs import LiftingInputs
from liftcore.solvers.lifting.moves import move_bytes

# Thinner strips would be mostly seams.
FEWEST_ROWS = 7

# For each pixel: its least cost, its label and that label's cost. A strip has more of its own.
KEPT_BYTES, STRIP_BYTES = 20, 80

# For the temporaries of one message.
SPARE_ROWS = 10

CHANGED = "cost has changed since this solver was built: its rows must be the same at each reading"


class StripInputs(LiftingInputs):
    """Their problem is on the CPU and has no costs. A `window` of it has."""

    def plan(self, regularizer: Regularizer, hardware: Hardware, budget: float) -> None:
        """Choose the tallest strips that fit, or else those that need the least."""
        # A table's offset is in the floor, and an edge that a seam cuts must not be negative.
        plain: dict[str, Any] = {"isotropic": self.isotropic} if regularizer.isotropic else {}
        if isinstance(regularizer, Pairwise):
            plain = {"table": self.term.table}
        plain["weight"] = 0.0
        self._regularizer: Any = dataclasses.replace(regularizer, **plain)
        self._hardware, self.row_pixels = hardware, math.prod(self.grid[1:])
        self.seam_type = np.result_type(self._dtype, np.float32)
        # With the row above it, a strip fills the SIMD lanes, and has an even number of bands.
        tallest = max(self.grid[0] // 2 + 1, FEWEST_ROWS)
        heights = [FEWEST_ROWS, 15, 31, 47, *range(63, tallest + 32, 32)]
        heights = heights[: bisect.bisect_left(heights, tallest) + 1]
        leanest = min(heights[:: len(heights) // 256 + 1], key=self._strip_bytes)
        heights = heights[heights.index(leanest) :]
        room = budget - (16 + KEPT_BYTES) * self.pixels - self._weight_bytes
        self.rows = heights[max(bisect.bisect(heights, room, key=self._strip_bytes) - 1, 0)]
        self.strip_memory = room - self._strip_bytes(self.rows)

    def _strip_bytes(self, rows: int) -> int:
        grid, hardware = (rows + 1, *self.grid[1:]), self._hardware
        row = self.row_pixels * len(self.values) * self.seam_type.itemsize
        lengths = [grid[axis] for axis in footprint_of(hardware).axis_order(grid)]
        solver = LiftingInputs._solver_bytes(self, hardware, lengths)
        solver += solver // 2 + (rows + 1) * row if hardware.on_gpu else 0
        solver += 0 if self.term.convex else move_bytes(math.prod(grid))
        copied = min((rows + 1) * row, MOST_COPIED_BYTES) if (rows + 1) * row < 2**25 else 0
        seams = (self.grid[0] // rows + 2) * self.row_pixels * (2 * len(self.values) + 8)
        return (
            solver + copied + seams + (rows + 2 + SPARE_ROWS) * row + STRIP_BYTES * math.prod(grid)
        )

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(grid_inputs.long_axes(self.grid))

    def _home(self) -> int | None:
        return None

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return 0

    def _host_bytes(self, backend: LabellingBackend) -> int:
        return 0

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        return KEPT_BYTES * self.pixels + self._strip_bytes(self.rows)

    def _place_cost(self, backend: LabellingBackend) -> Any:
        self._source = self._strips or as_strips(self._volume)
        shape = min(self.rows + 2, self.grid[0]), *self._volume.shape[1:]
        self._buffer = aligned_zeros(math.prod(shape), self.seam_type).reshape(shape)
        self._checksums: NDArray[Any] | None = None
        return np.empty(0, self.seam_type)

    def _checksums_of(self, rows: NDArray[Any]) -> NDArray[np.uint32]:
        if self._source._steady:
            return np.zeros(len(rows), np.uint32)
        return np.fromiter(map(zlib.crc32, rows), np.uint32, len(rows))

    def pixels_of(self, rows: range) -> slice:
        return slice(rows.start * self.row_pixels, rows.stop * self.row_pixels)

    def window(self, problem: LabelProblem, rows: range) -> LabelProblem:
        """Return the problem on some rows. Its costs last until the next call."""
        cost, own = self._buffer[: len(rows)], slice(rows.start, rows.stop)
        self._source._read(rows.start, cost)
        if self._checksums is not None and np.any(self._checksums_of(cost) != self._checksums[own]):
            raise ValueError(CHANGED)
        *others, first = (
            axis._replace(weight=axis.weight[own]) if axis.weight.ndim else axis
            for axis in problem.axes
        )
        assert problem.least is not None
        return dataclasses.replace(
            problem,
            cost=cost,
            least=problem.least[self.pixels_of(rows)],
            mask=None if problem.mask is None else problem.mask[own],
            axes=(*others, first._replace(length=len(rows))),
        )

    def windows(self, problem: LabelProblem) -> Iterator[tuple[range, LabelProblem]]:
        """Go through all rows, in pieces that stay in the cache."""
        step = min(max(CELLS_PER_CALL // self._buffer[0].size, 2), len(self._buffer))
        for start in range(0, self.grid[0], step):
            rows = range(start, min(start + step, self.grid[0]))
            yield rows, self.window(problem, rows)

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        cheapest, checksums = backend.new_labelling(problem), []
        for rows, window in self.windows(problem):
            assert window.least is not None
            cheapest[self.pixels_of(rows)] = backend.scan_costs(window, window.least)[0]
            least = window.least.reshape(window.cost.shape[:-1])
            grid_inputs.refuse_bad_costs(window.cost, least, first_row=rows.start)
            checksums.append(self._checksums_of(window.cost))
        self._checksums = np.concatenate(checksums)
        assert problem.least is not None
        return CostScan(cheapest, problem.least)

    def strip_arguments(self, window: LabelProblem, rows: slice, leaf: bool) -> dict[str, Any]:
        """Return those of Lifting for some rows. A `leaf` is a first row with no edges along it."""
        cost = window.cost[rows]
        weights: list[Any] = [0.0] * len(self.grid)
        for number, axis in zip(grid_inputs.long_axes(self.grid), window.axes, strict=True):
            weights[number] = axis.weight[rows] if axis.weight.ndim else axis.weight
            if leaf and number:
                weights[number] = np.broadcast_to(weights[number], cost.shape[:-1]).copy()
                weights[number][0] = 0
        weight = weights[0] if self.isotropic else weights
        return {
            "cost": cost,
            "regularizer": dataclasses.replace(self._regularizer, weight=weight),
            "labels": self.values,
            "spacing": self._terms.spacings,
            "mask": None if window.mask is None else window.mask[rows],
        }
