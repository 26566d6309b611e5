"""The arguments of a Lifting that does not fit at once, and the height of its strips."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftcore.core import devices, grid_inputs
from liftcore.core.memory import Budget
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import as_strips
from liftcore.solvers.labelling.inputs import SOLUTION_BYTES_PER_PIXEL, CostScan
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.moves import move_bytes
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.inputs import LiftingInputs
from liftcore.solvers.lifting.strip import Strip
from liftcore.solvers.lifting.strip_incumbent import StripIncumbent
from liftcore.solvers.lifting.strip_passes import StripPasses
from liftcore.solvers.lifting.strip_source import StripSource

# Strips leave room for the user's cost function, and for other programs.
SHARE_OF_FREE = 0.8

# Thinner strips would be mostly seams.
FEWEST_ROWS = 7

# For each pixel: its least cost, its label and that label's cost. A strip has more of its own.
KEPT_BYTES, STRIP_BYTES = 20, 80

# For the temporaries of one message.
SPARE_ROWS = 10

# A large strip keeps the last one's pages. A coarse start's smaller buffers come on top of them.
UNRECYCLED_BYTES = 2**24


def strip_budget(inputs: LiftingInputs, hardware: Hardware) -> float | None:
    """Return the bytes that strips may take, or None if the problem is to be solved at once."""
    ranks, budget, needed = inputs.ranks, inputs.memory, inputs.peak(hardware)
    on_node = needed if ranks is None else ranks.node_total(needed)
    if not hardware.on_gpu and on_node > machine.NEGLIGIBLE_BYTES:
        free = machine.available_memory() * needed / on_node
        budget = min(budget, SHARE_OF_FREE * free) if needed > min(free, budget) else budget
    too_large = needed > budget and inputs.grid[0] > FEWEST_ROWS
    too_large = too_large if ranks is None else any(ranks.gather(too_large))
    hard = inputs.term.penalty is Penalty.LIPSCHITZ  # no two strips' answers would fit together
    return min(budget, needed) if too_large and not hard else None


class StripInputs(LiftingInputs):
    """Their problem is on the CPU and has no costs. Each strip goes to the device in turn."""

    # Every other pass, the border between two ranks moves down by all but one of these.
    halo_rows = 9

    def plan(self, hardware: Hardware, budget: float) -> None:
        """Choose the tallest strips that fit, or else those that need the least."""
        # A seam's message is added to the costs. In bytes it is rounded, so a jump must be tall.
        in_bytes = self._dtype == np.uint8 and self._is_narrow(hardware) and self._fit.jump >= 128
        self._hardware = hardware
        self._dtype = self._dtype if in_bytes else np.result_type(self._dtype, np.float32)
        self._row_bytes = math.prod(self.grid[1:]) * len(self.values) * self._dtype.itemsize
        # With the row above it, a strip fills the SIMD lanes, and has an even number of bands.
        tallest = max(self.grid[0] // 2 + 1, FEWEST_ROWS)
        heights = [FEWEST_ROWS, 15, 31, 47, *range(63, tallest + 32, 32)]
        heights = heights[: bisect.bisect_left(heights, tallest) + 1]
        leanest = min(heights[:: len(heights) // 256 + 1], key=self._strip_bytes)
        heights = heights[heights.index(leanest) :]
        room = budget - (SOLUTION_BYTES_PER_PIXEL + KEPT_BYTES) * self.pixels
        room -= self._weight_bytes + self._cost_bytes(None)
        rows = heights[max(bisect.bisect(heights, room, key=self._strip_bytes) - 1, 0)]
        self.rows = rows if self.ranks is None else min(self.ranks.gather(rows))
        self._allowed, self._spent = budget, int(budget - room) + self._strip_bytes(self.rows)

    def _method_bytes(self, hardware: Hardware, rows: int) -> int:
        grid = rows + 1, *self.grid[1:]
        lengths = [grid[axis] for axis in self.choice.axis_order(hardware, grid)]
        return LiftingInputs._solver_bytes(self, hardware, lengths)

    def _strip_bytes(self, rows: int) -> int:
        solver, row_pixels = self._method_bytes(self._hardware, rows), math.prod(self.grid[1:])
        solver += min(solver // 3, UNRECYCLED_BYTES) * (solver > 2 * UNRECYCLED_BYTES)
        solver += solver // 2 + (rows + 1) * self._row_bytes if self._hardware.on_gpu else 0
        solver += 0 if self.term.convex else move_bytes((rows + 1) * row_pixels)
        seams = (self.grid[0] // rows + 2) * row_pixels * (2 * len(self.values) + 8)
        costs = (rows + 2 + SPARE_ROWS * max(4 // self._dtype.itemsize, 1)) * self._row_bytes
        return solver + seams + costs + STRIP_BYTES * (rows + 1) * row_pixels

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(grid_inputs.long_axes(self.grid))

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return (self.grid[0] - self.own_grid[0]) * self._row_bytes

    def _host_bytes(self, backend: LabellingBackend) -> int:
        return 0

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        return KEPT_BYTES * self.pixels + self._strip_bytes(self.rows)

    def open_backend(self, device: str, threads: int, trial: Trial) -> LabellingBackend:
        costs = (self.rows + 1) * self._row_bytes
        cells = costs // self._dtype.itemsize * (self.axes > 1)  # a chain is the CPU's job
        needed = self._method_bytes(ANY_GPU, self.rows) + costs
        demand = devices.Demand(f"a strip of {self._what}", cells, needed, trial)
        gpu, budget = (
            devices.fitting_gpu(device, demand, "lower memory"),
            (self._allowed, self._spent),
        )
        self._open = lambda part: Strip(part, devices.as_device(gpu, threads), Budget(*budget))
        backend = LabellingBackend(Cpu(threads), self.slab, self.memory)
        backend.name = backend.name if gpu is None else gpu.name
        return backend

    def _place_cost(self, backend: LabellingBackend) -> Any:
        return np.empty(0, self._dtype)

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        cost = self._strips or as_strips(self._volume)
        self._source = StripSource(problem, cost, self.rows, self._open)
        return self._source.scan(backend)

    def method(
        self, backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
    ) -> Method:
        return StripPasses(self._source, StripIncumbent(backend.home, problem, cheapest))
