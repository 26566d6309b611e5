"""Drives a relaxation by primal-dual steps: their sizes, their precision, and its enclosure."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT, StallWatch, can_widen
from liftcore.core.schedules import growing_batch, threshold_at
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import Answer, LabelProblem
from liftcore.solvers.labelling.relaxed_problem import (
    LEAST_EDGE_WEIGHT,
    Model,
    RelaxationSums,
    RelaxedProblem,
)
from liftcore.solvers.labelling.running_mean import RunningMean
from liftcore.solvers.labelling.step_ratio import StepRatio

# An evaluation costs about as much as five to ten iterations.
SHORTEST_BATCH, LONGEST_BATCH = 20, 100

# Quicker solves never pay for a second copy of the iterates.
AVERAGING_START = 60

# The iteration goes on from a mean that has less than this share of its own gap. That makes the
# end game converge linearly; restarting from every mean would slow the middle game down.
RESTART_SHARE = 0.4


class Tuning(NamedTuple):
    step_ratio: float  # the first ratio of the steps
    slack_ratio: float  # see StepRatio
    relaxation: float
    # How far the ratio may fall. Where duals also hold a column together, short dual steps raise
    # the primal slack, which asks for shorter ones still.
    least_share: float


def relaxed_variation(
    model: Model,
    problem: LabelProblem,
    ends: NDArray[np.float64],
    *,
    cap: float = math.inf,
    least_unit: float = 0.0,
    usual: float | None = None,
) -> RelaxedProblem:
    """Put a problem with TV into working units, in which an edge costs about 1 for a step.

    That is an edge of the `usual` weight, and by default the dearest one.
    """
    widest = float(np.diff(ends).max())
    dearest = min(problem.largest_edge_weight, cap)
    unit = max((dearest if usual is None else usual) * widest, least_unit, SMALLEST_UNIT)
    span, heaviest = float(ends[-1] - ends[0]), max(dearest * widest / unit, 1)
    return RelaxedProblem(
        model,
        problem,
        ends,
        edge_weight=lambda axis: np.minimum(axis.weight / axis.spacing, cap) * widest / unit,
        unit=unit,
        # Twice what a pixel's edges can save.
        ceiling=4 * len(problem.axes) * span / widest * heaviest + 1,
    )


def dual_share(source: RelaxedProblem, energy: float) -> float:
    """Estimate how much of their limits the duals need: under a stiff term, very little."""
    problem = source.problem
    edge_weight = source.edge_weight(problem.axes[0]).ravel()
    sample = edge_weight[:: max(edge_weight.size // 10_000, 1)]
    typical = float(np.median(sample[sample > 0])) if sample.any() else 1.0
    typical = problem.over_ranks(max, typical)
    needed = energy / problem.whole_pixels * max(problem.whole_lengths) / (typical * source.unit)
    return min(max(needed, 1e-20), 1)


class Relaxation(Method):
    """Encloses the relaxation's optimum in [bound, relaxed_energy], and rounds it now and then."""

    parts = 1
    may_widen = True
    averages = False
    starts_well = True  # else its first rounding differs nearly everywhere, and is not fused
    _candidate: Answer

    def __init__(
        self, backend: LabellingBackend, source: RelaxedProblem, tuning: Tuning, incumbent: Any
    ) -> None:
        super().__init__(source.problem, incumbent)
        self.relaxed_energy = math.inf
        self.iterates: Iterates | None = None
        self._backend, self.source, self._relaxation = backend, source, tuning.relaxation
        self._step_ratio = StepRatio(tuning.step_ratio, tuning.slack_ratio, tuning.least_share)
        self._stall = StallWatch(iterations=5 * LONGEST_BATCH)
        self._iterations = self._evaluations = 0
        self._noise = self._latest_gap = 0.0
        self._mean: RunningMean | None = None

    def _start(self) -> Answer:
        """Return the answer to start from."""
        return self.incumbent.labelling

    def _leads(self, relaxed: float) -> bool:
        """Tell whether a point with this relaxed energy is the best so far."""
        return relaxed <= self.relaxed_energy and relaxed < self.energy

    def _round(self, iterates: Iterates, leads: bool) -> None:
        """Offer the incumbent what the relaxation now suggests."""

        def rounded(threshold: float = 0.5) -> Answer:
            iterates.round(threshold, self._candidate)
            return self._candidate

        if not self._holds_threshold(leads, rounded):
            fuses = self._evaluations or self.starts_well
            offer = self.incumbent.offer if fuses else self.incumbent.offer_whole
            offer(rounded(threshold_at(self._evaluations)))

    def enclosure(self) -> tuple[float, float] | None:
        return min(self.relaxed_energy, self.energy), self.bound

    def marginals(self) -> Marginals:
        if not (self.iterates and self._evaluations):
            return super().marginals()
        return Marginals("shares", [self.problem.owned(self.iterates.shares())])

    def _gap(self) -> float:
        return min(self.relaxed_energy, self.energy) - self.bound

    def _enclose(self, bound: float, relaxed: float) -> None:
        self.bound, self.relaxed_energy = max(self.bound, bound), min(self.relaxed_energy, relaxed)

    def batch_size(self, tol: float) -> int:
        return growing_batch(self._iterations, SHORTEST_BATCH, LONGEST_BATCH)

    def advance(self, iterations: int, tol: float) -> None:
        if self.iterates is None:
            iterates = Iterates(self._backend, self.source, real_bytes=4)
            iterates.start(self._start())
            self.iterates = iterates
        elif self._short_of_digits(self.iterates):
            self.iterates = self._widened(self.iterates)
        self._run(self.iterates, iterations)
        sums = self._evaluate(self.iterates)
        self._latest_gap = sums.relaxed - sums.bound
        self._iterations += iterations
        self._evaluations += 1
        primal_slack = sums.relaxed - sums.bound - sums.dual_slack
        self._step_ratio.observe(primal_slack, sums.dual_slack, iterations)
        self._stall.observe(iterations, self._gap())

    def _run(self, iterates: Iterates, iterations: int) -> None:
        if self.averages and self._mean is None and self._iterations >= AVERAGING_START:
            self._mean = RunningMean.if_it_fits(self._backend, iterates)
        mean = self._mean
        stride = iterations if mean is None else mean.stride(self._iterations)
        for done in range(0, iterations, stride):
            count = min(stride, iterations - done)
            iterates.run(count, self.parts, self._step_ratio.value, self._relaxation)
            if mean is not None and (roundings := mean.add(iterates)):
                sums = self._evaluate(mean.iterates, roundings)
                if sums.relaxed - sums.bound < RESTART_SHARE * self._latest_gap:
                    iterates.blend(mean.iterates, 0)

    def _evaluate(self, iterates: Iterates, roundings: int = 0) -> RelaxationSums:
        sums = iterates.certify()
        bound, relaxed = self._allow_for_rounding(iterates, sums, roundings)
        self._enclose(bound, relaxed)
        self._round(iterates, self._leads(relaxed))
        return sums

    def _allow_for_rounding(
        self, iterates: Iterates, sums: RelaxationSums, roundings: int
    ) -> tuple[float, float]:
        """Return a bound and a relaxed energy that hold for the user's own numbers."""
        layout, unit, real = iterates.layout, self.source.unit, f"f{iterates.real_bytes}"
        self._noise = rounding.error(sums.size + sums.carried + abs(sums.relaxed), 8, real) * unit
        pixels = self.problem.whole_pixels
        additions = 2 * (layout.levels + layout.width + pixels // layout.width + 8)
        summing = rounding.error(sums.carried + abs(sums.bound), additions)
        # Projected duals may be a few roundings too long; costs and weights were rounded down.
        bound = (sums.bound - summing) / rounding.grown(1.0, 8 + roundings, real)
        dropped = LEAST_EDGE_WEIGHT * layout.axes * layout.levels * pixels
        return bound * unit, (rounding.grown(sums.relaxed, 8, real) + summing + dropped) * unit

    def _short_of_digits(self, iterates: Iterates) -> bool:
        if not self.may_widen or iterates.real_bytes == 8:
            return False
        return self._gap() < self._noise * (1e3 if self._stall.stalled else 1)

    def _widened(self, iterates: Iterates) -> Iterates:
        if not can_widen(self._backend, iterates.layout.buffers(8, self.problem.uniform).nbytes):
            self.may_widen = False
            return iterates
        self._mean = None
        wider = Iterates(self._backend, self.source, real_bytes=8)
        wider.resume(iterates)
        return wider
