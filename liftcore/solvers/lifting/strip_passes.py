"""Solves a grid strip by strip, by dual decomposition: see docs/theory/decomposition.md.

The edges across a seam belong to the strip below it, which gets a copy of the row above. A message
m is added to that row's costs in the upper strip, and -m is the cost of the copy. The strips'
energies then add up to the whole for any m, and so their bounds add up to a bound. Each pass has
its seams in the middle of the last one's strips, and takes m from there.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import Figures
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.runtime.cpu.pages import Recycler
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import CpuIncumbent
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.strip_inputs import StripInputs

# A strip's tolerance: this share of the whole one's, which leaves the rest to the seams; but no
# less than this share of the gap so far, as the seams would spoil more digits.
TOL_SHARE, GAP_SHARE, FIRST_TOL = 0.5, 0.05, 1e-3

MOST_ITERATIONS = 2000

# Of the short solves around the first pass's seams, which reach this many rows to each side.
PROBE_REACH, PROBE_TOL, PROBE_ITERATIONS = 16, 0.01, 6

# Passes end when two in a row have together closed less than this share of the gap.
SETTLED = 0.1


class Strip(Protocol):
    def step(self, tol: float, most_iterations: int) -> bool:
        """Run a batch of iterations, and tell whether that was the last."""

    def outcome(self) -> tuple[NDArray[np.int32], Figures, int]:
        """Return its labels, their figures, and the iterations that it took."""

    def from_below(self, row: int) -> NDArray[np.float64] | None: ...

    def close(self) -> None: ...


class StoredMessage(NamedTuple):
    """Any message gives a true bound, so it may be kept in 16 bits.

    Its largest entry is 0 for each pixel. The strips still to come can then only add to a bound.
    """

    steps: NDArray[np.uint16]  # (pixel, label)
    unit: NDArray[np.float64]  # (pixel, 1)

    @classmethod
    def of(cls, message: NDArray[np.float64]) -> StoredMessage:
        depth = message.max(1, keepdims=True) - message
        unit = np.maximum(depth.max(1, keepdims=True) / (2**16 - 1), SMALLEST_UNIT)
        return cls(np.rint(depth / unit).astype(np.uint16), unit)

    def like(self, row: NDArray[Any]) -> NDArray[Any]:
        lowest = float(np.finfo(row.dtype).min) / 4
        return np.maximum(self.steps * -self.unit, lowest).astype(row.dtype).reshape(row.shape)


def _added_below(cost: NDArray[Any], least: NDArray[Any], message: NDArray[Any]) -> NDArray[Any]:
    """Return cost - least + message, rounded down. What `cost` forbids stays forbidden."""
    with np.errstate(over="ignore", invalid="ignore"):
        excess = np.nextafter(cost - least.reshape(*cost.shape[:-1], 1), -np.inf)
        total = np.nextafter((excess + message).astype(cost.dtype), -np.inf)
    return np.where(cost < np.inf, total, cost)


class StripPasses:
    """One call of `advance` does a short piece of work.

    A pass counts as the `iterations` of its slowest strip, once it is complete.
    """

    relaxed_energy = math.inf

    def __init__(
        self,
        inputs: StripInputs,
        problem: LabelProblem,
        incumbent: CpuIncumbent,
        open_strip: Callable[..., Strip],
    ) -> None:
        self.bound, self.passes, self.iterations = 0.0, 0, 0
        self._slowest = 1
        self._inputs, self._problem, self._incumbent = inputs, problem, incumbent
        self._open_strip = open_strip
        self._recycler = Recycler()
        self._gaps: list[float] = []  # after each pass that max_iter did not cut short
        self._cut_short = False
        self._messages: dict[int, StoredMessage] = {}  # by the first row below the seam
        self._strip: Strip | None = None
        self._waiting: list[range] = []
        self._bounds: list[float] = []
        self._gaps_within: list[float] = []
        self._gap_within = 0.0  # the sum of the strips' own gaps, in the latest whole pass
        self._reach = 0 if problem.isotropic else min((inputs.rows + 1) // 32 * 8, PROBE_REACH)
        self._probes = self._seams(0)[1:-1]

    def _seams(self, number: int) -> list[int]:
        height, rows = self._inputs.grid[0], self._inputs.rows
        return [0, *range(rows // 2 + 1 if number % 2 else rows, height, rows), height]

    def batch_size(self, residual: float, tol: float) -> int:
        return MOST_ITERATIONS

    def advance(self, iterations: int, tol: float) -> None:
        with self._recycler.use():
            self._work(iterations, tol)

    def _work(self, most_iterations: int, tol: float) -> None:
        if most_iterations < PROBE_ITERATIONS:  # such a rough solve gains nothing from probes
            self._reach = 0
        if self._probes and self._reach:
            self._probe(self._probes[-1])
            self._probes.pop()
            return
        if not self._waiting:
            self._bounds, self._gaps_within, self._cut_short = [], [], False
            self._waiting = [range(*ends) for ends in itertools.pairwise(self._seams(self.passes))]
        if self._strip is None:
            self._strip = self._opened(self._waiting[0])
        elif self._strip.step(self._strip_tol(tol), most_iterations):
            strip, self._strip = self._strip, None  # after an interrupt it starts again
            self._cut_short |= strip.outcome()[2] >= most_iterations < MOST_ITERATIONS
            self._finish(strip, self._waiting[0])

    def _around(self, seam: int) -> range:
        rows = range(seam - self._reach, min(seam + self._reach, self._inputs.grid[0]))
        self._window, self._first = self._inputs.window(self._problem, rows), rows.start
        return rows

    @contextmanager
    def _solved_briefly(self) -> Iterator[Strip]:
        arguments = self._inputs.strip_arguments(self._window, slice(None), leaf=False)
        with closing(self._open_strip(**arguments)) as strip:
            while not strip.step(PROBE_TOL, PROBE_ITERATIONS):
                pass
            yield strip

    def _probe(self, seam: int) -> None:
        """Find a first message for a seam, from the rows around it."""
        self._around(seam)
        with self._solved_briefly() as strip:
            self._keep_message(strip, seam)

    def _stitch(self, seam: int) -> None:
        """Solve the rows around a seam again, between two rows whose labels are held."""
        pixels, cost = self._inputs.pixels_of(self._around(seam)), self._window.cost
        held = self._incumbent.labelling[pixels].reshape(*cost.shape[:-1], 1)[[0, -1]]
        cost[[0, -1]] = np.where(np.arange(cost.shape[-1]) == held, cost[[0, -1]], np.inf)
        with self._solved_briefly() as strip:
            self._incumbent.offer_window(self._window, pixels, strip.outcome()[0], fuse=True)

    def _keep_message(self, strip: Strip, seam: int) -> None:
        if (message := strip.from_below(seam - 1 - self._first)) is not None:
            self._messages[seam] = StoredMessage.of(message)

    def _strip_tol(self, tol: float) -> float:
        if self._problem.isotropic:  # it applies to the relaxation, which has no total
            return max(tol, FIRST_TOL / 100)
        gap = self._gaps[-1] / self._incumbent.energy if self._gaps else FIRST_TOL / GAP_SHARE
        return max(TOL_SHARE * tol, GAP_SHARE * gap)

    def _opened(self, own: range) -> Strip:
        self._rows = range(max(own.start - 1, 0), min(own.stop + 1, self._inputs.grid[0]))
        self._window = window = self._inputs.window(self._problem, self._rows)
        above, below = (
            self._messages[seam].like(window.cost[0]) if seam in self._messages else None
            for seam in (own.start, own.stop)
        )
        self._first = own.start - (above is not None)
        first, last = self._first - self._rows.start, own.stop - 1 - self._rows.start
        self._true_costs = {row: window.cost[row].copy() for row in (first, last)}
        if above is not None:
            window.cost[first] = -above
        assert window.least is not None
        least = window.least.reshape(len(self._rows), -1)
        # The row with a message loses its least costs, whose size would take the message's digits.
        self._floor = least[own.start - self._rows.start : last + (below is None)]
        if below is not None:
            window.cost[last] = _added_below(window.cost[last], least[last], below)
        rows = slice(first, last + 1)
        return self._open_strip(**self._inputs.strip_arguments(window, rows, above is not None))

    def _finish(self, strip: Strip, own: range) -> None:
        inputs, (labels, figures, iterations) = self._inputs, strip.outcome()
        for seam in set(self._seams(self.passes + 1)) & set(own[1:]):
            self._keep_message(strip, seam)
        strip.close()
        for row, costs in self._true_costs.items():
            self._window.cost[row] = costs
        whole, part = inputs.pixels_of(self._rows), inputs.pixels_of(own)
        candidate = self._incumbent.labelling[whole].copy()
        own_labels = labels[(own.start - self._first) * inputs.row_pixels :]
        candidate[part.start - whole.start : part.stop - whole.start] = own_labels
        self._incumbent.offer_window(self._window, whole, candidate, fuse=self.passes > 0)

        assert figures.lower_bound is not None
        size = float(np.abs(self._floor).sum()) + abs(figures.lower_bound)
        bound = figures.lower_bound - float(self._floor.sum()) - 66 * sys.float_info.epsilon * size
        self._waiting, self._bounds = self._waiting[1:], [*self._bounds, bound]
        self._slowest = max(self._slowest, iterations)
        self._gaps_within.append(figures.energy - figures.lower_bound)
        self._messages.pop(own.start, None)
        self.bound = max(self.bound, math.fsum(self._bounds))
        if self._reach and self.passes == 0 and own.start:
            self._stitch(own.start)
        if not self._waiting:
            if not self._cut_short:
                self._gaps.append(self._incumbent.energy - self.bound)
            self._gap_within = sum(self._gaps_within)
            self.passes += 1
            self.iterations, self._slowest = self.iterations + self._slowest, 1

    def settled(self) -> bool:
        if self._problem.isotropic:  # the second pass mends the seams, and a third is the first
            return len(self._gaps) >= 2
        return len(self._gaps) >= 3 and self._gaps[-1] >= (1 - SETTLED) * self._gaps[-3]

    def open_share(self) -> float:
        """Return 0 if what is left of the gap is put down to the relaxation, and else 1."""
        tight = self._problem.term.convex and not self._problem.isotropic
        return float(tight or not self.settled() or self._gaps[-1] > 3 * self._gap_within)

    def costs_are_whole(self, backend: LabellingBackend) -> bool:
        self.close()  # its costs are about to be overwritten
        windows = self._inputs.windows(self._problem)
        return all(backend.costs_are_whole(window) for _, window in windows)

    def close(self) -> None:
        if self._strip is not None:
            self._strip.close()
            self._strip = None
