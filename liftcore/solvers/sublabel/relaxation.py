"""Runs the sublabel relaxation, and keeps the best values that it has been rounded to."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import host_copy, on_host
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.marginals import Marginals, shares_of_labels
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import Answer
from liftcore.solvers.labelling.relaxation import SHORTEST_BATCH, Relaxation, Tuning, dual_share
from liftcore.solvers.labelling.relaxed_problem import RelaxedProblem
from liftcore.solvers.sublabel.models import CostKind, value_energy

TUNING = Tuning(step_ratio=3.0, slack_ratio=3.0, relaxation=1.8, least_share=0.7)

# A negative threshold asks for the mean, which is best where the cost is convex.
THRESHOLDS = (0.5, -1)

# An iterate is rounded once the iterations have grown by this factor.
ROUNDING_GROWTH = 3


class Values(NamedTuple):
    energy: float
    values: Answer


class OneValue(Method):
    """For a cost with a single sample."""

    def enclosure(self) -> tuple[float, float]:
        return 0.0, 0.0

    def marginals(self) -> Marginals:
        return Marginals("shares", [self.problem.owned(np.ones((self.problem.pixels, 1)))])


class SublabelRelaxation(Relaxation):
    """`incumbent` has the best values under the true cost, and `_best` under that of the kernels.

    They differ if only the envelopes are kept. Then `paid` prices values from the cost itself.
    """

    averages = True

    def __init__(
        self,
        backend: LabellingBackend,
        source: RelaxedProblem,
        kind: CostKind,
        start: NDArray[np.float64],
        paid: Callable[[NDArray[np.float64]], float] | None,
    ) -> None:
        self._backend, self._kind, self._paid = backend, kind, paid
        self._unrounded: Iterates | None = None
        self._rounded_at, self._repriced_energy = 0, math.inf
        self.may_widen = kind is not CostKind.ENVELOPES
        iterates = Iterates(backend, source, real_bytes=4)
        if paid is not None:
            own = start.copy()
            self.incumbent = Values(paid(own) + self._variation(iterates, own), own)
        usual = source.problem.over_ranks(statistics.median_low, float(np.median(start)))
        self._candidate = backend.upload(np.full_like(start, usual))
        values = backend.upload(start.copy())
        self._keep(Values(value_energy(backend, iterates, kind, values, values), values))
        self._offer(iterates)  # under a stiff term, any constant is a good start
        step_ratio = TUNING.step_ratio * dual_share(source, self._best.energy)
        super().__init__(backend, source, TUNING._replace(step_ratio=step_ratio), self.incumbent)
        iterates.start(self._start())
        self.iterates = iterates

    def _start(self) -> Answer:
        return self._best.values

    def _gap(self) -> float:
        return min(self.relaxed_energy, self._best.energy) - self.bound

    def _keep(self, best: Values) -> None:
        self._best, self.incumbent = best, best if self._paid is None else self.incumbent

    def _offer(self, iterates: Iterates) -> None:
        (energy, values), candidate = self._best, self._candidate
        if (
            offered := value_energy(self._backend, iterates, self._kind, candidate, values)
        ) < energy:
            try:
                self._keep(Values(offered, candidate))
            finally:  # after an interrupt too, the best values must not be the next candidate
                self._candidate = values if self._best.values is candidate else candidate

    def _variation(self, iterates: Iterates, values: NDArray[np.float64]) -> float:
        placed = self._backend.upload(values)
        return value_energy(self._backend, iterates, CostKind.NONE, placed, placed)

    def advance(self, iterations: int, tol: float) -> None:
        self._unrounded = None  # an interrupt would leave it between two certificates
        super().advance(iterations, tol)

    def _round(self, iterates: Iterates, leads: bool) -> None:
        """It takes as long as ten iterations, so the latest iterate may wait for `conclude`."""
        self._unrounded = iterates
        if iterates is not self.iterates or self._iterations >= ROUNDING_GROWTH * self._rounded_at:
            self._round_now()

    def _round_now(self) -> None:
        iterates, self._unrounded = self._unrounded, None
        if iterates is not None:
            self._rounded_at = max(self._iterations, SHORTEST_BATCH)
            for threshold in THRESHOLDS:
                iterates.round(threshold, self._candidate)
                self._offer(iterates)

    def conclude(self) -> None:
        self._round_now()
        if self._paid and self.iterates and self._best.energy < self._repriced_energy:
            values = host_copy(self._best.values)
            energy = self._paid(values) + self._variation(self.iterates, values)
            self._repriced_energy = self._best.energy
            if energy < self.energy:
                self.incumbent = Values(energy, values)

    def marginals(self) -> Marginals:
        """The shares are those of the intervals."""
        if self._evaluations:
            return Marginals("shares", [super().marginals().values[0][:, 1:]])
        return interval_shares(self, self.source.ends)


def interval_shares(method: Method, ends: NDArray[np.float64]) -> Marginals:
    """Give each pixel's whole share to the interval of its answer."""
    values = method.problem.owned(on_host(method.incumbent.values))
    return Marginals(
        "shares", [shares_of_labels(np.searchsorted(ends[1:-1], values), len(ends) - 1)]
    )
