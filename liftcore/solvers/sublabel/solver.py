"""Answers between the labels, from a few intervals on each of which the cost is convex."""

from __future__ import annotations

import math
import statistics
import sys
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.loop import in_step
from liftcore.core.regularizers import TV
from liftcore.core.result import Result, Status
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import host_copy, on_host
from liftcore.runtime.mpi.ranks import Ranks, ranks_of
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.marginals import Marginals, shares_of_labels
from liftcore.solvers.labelling.problem import Answer
from liftcore.solvers.labelling.relaxation import SHORTEST_BATCH, Relaxation, Tuning, dual_share
from liftcore.solvers.labelling.relaxed_problem import RelaxedProblem
from liftcore.solvers.labelling.solver import GridSolver
from liftcore.solvers.sublabel import self_test
from liftcore.solvers.sublabel.inputs import (
    PieceInputs,
    SampleInputs,
    SublabelInputs,
    interval_ends,
)
from liftcore.solvers.sublabel.models import CostKind, value_energy
from liftcore.solvers.sublabel.pieces import QuadraticPieces
from liftcore.solvers.sublabel.strip_inputs import StripInputs

TUNING = Tuning(step_ratio=3.0, slack_ratio=3.0, relaxation=1.8, least_share=0.7)

# A negative threshold asks for the mean, which is best where the cost is convex.
THRESHOLDS = (0.5, -1)

# An iterate is rounded once the iterations have grown by this factor.
ROUNDING_GROWTH = 3


class SublabelRelaxation(Relaxation):
    """Also keeps the best values so far, since only the iterates can price them."""

    averages = True

    def __init__(
        self,
        backend: LabellingBackend,
        source: RelaxedProblem,
        kind: CostKind,
        cheapest: NDArray[np.float64],
    ) -> None:
        self._backend, self._kind = backend, kind
        self._unrounded: Iterates | None = None
        self._rounded_at = 0
        self.may_widen = kind is not CostKind.ENVELOPES
        iterates = Iterates(backend, source, real_bytes=4)
        usual = source.problem.over_ranks(statistics.median_low, float(np.median(cheapest)))
        self._candidate = backend.upload(np.full_like(cheapest, usual))
        values = backend.upload(cheapest)
        self.best = value_energy(self._backend, iterates, kind, values, values), values
        self._offer(iterates)  # under a stiff term, any constant is a good start
        step_ratio = TUNING.step_ratio * dual_share(source, self.best[0])
        super().__init__(backend, source, TUNING._replace(step_ratio=step_ratio))
        iterates.start(self._start())
        self.iterates = iterates

    def _start(self) -> Answer:
        return self.best[1]

    def _gap(self) -> float:
        return min(self.relaxed_energy, self.best[0]) - self.bound

    def _offer(self, iterates: Iterates) -> None:
        energy, values = self.best
        offered = value_energy(self._backend, iterates, self._kind, self._candidate, values)
        if offered < energy:
            self._candidate, self.best = values, (offered, self._candidate)

    def advance(self, iterations: int, tol: float) -> None:
        self._unrounded = None  # an interrupt would leave it between two certificates
        super().advance(iterations, tol)

    def _round(self, iterates: Iterates) -> None:
        """It takes as long as ten iterations, so the latest iterate may wait for `conclude`."""
        self._unrounded = iterates
        if iterates is not self.iterates or self._iterations >= ROUNDING_GROWTH * self._rounded_at:
            self.conclude()

    def conclude(self) -> None:
        iterates, self._unrounded = self._unrounded, None
        if iterates is not None:
            self._rounded_at = max(self._iterations, SHORTEST_BATCH)
            for threshold in THRESHOLDS:
                iterates.round(threshold, self._candidate)
                self._offer(iterates)

    def variation(self, values: NDArray[np.float64]) -> float:
        assert self.iterates is not None
        placed = self._backend.upload(values)
        return value_energy(self._backend, self.iterates, CostKind.NONE, placed, placed)


def _inputs(
    cost: Any,
    regularizer: TV,
    labels: Any,
    intervals: Any,
    spacing: object,
    mask: object,
    ranks: Ranks | None,
) -> SublabelInputs:
    inputs: SublabelInputs
    if isinstance(cost, QuadraticPieces):
        if labels is None and intervals is not None and np.ndim(intervals) == 1:
            labels = intervals
        inputs = PieceInputs(cost, regularizer, labels, spacing, mask, ranks)
        pieces = len(inputs.values) - 1
        if intervals is not None and len(interval_ends(intervals, inputs.values)) <= pieces:
            raise ValueError(f"intervals must be left out, or match the {pieces} pieces of cost")
        return inputs
    if isinstance(cost, CostStrips):
        inputs = StripInputs(cost, regularizer, labels, spacing, mask, ranks)
    else:
        inputs = SampleInputs(cost, regularizer, labels, spacing, mask, ranks)
    inputs.ends = interval_ends(intervals, inputs.values)
    return inputs


class SublabelLifting(GridSolver[SublabelInputs]):
    """Minimise ``sum over pixels x of cost(x, u(x)) + TV(u)`` over continuous values u.

    Time and memory grow with the number of intervals, and hardly with that of the labels. `tol`
    applies to the relaxation, in which the cost is convex on each interval. The bound holds for
    the cost as it is given, so `gap` tells when more intervals could help. docs/theory/sublabel.md
    has the formulas.

    Parameters
    ----------
    cost
        Samples as for `Lifting`, between which the cost is linear; or `QuadraticPieces`. Of
        `CostStrips`, only the convex envelopes are kept in memory.
    regularizer
        A `TV`.
    labels
        The increasing values of the samples, or of the pieces' ends; by default 0, 1, 2, ...
    intervals
        How many intervals the samples are split into, by default up to 8; or the labels that bound
        them, from the first to the last. Pieces are their own intervals.
    spacing, mask, device, threads, comm
        As for `Lifting`.

    References
    ----------
    Möllenhoff, Laude, Moeller, Lellmann and Cremers, "Sublabel-Accurate Relaxation of Nonconvex
    Energies" (2016).

    Examples
    --------
    >>> samples = np.linspace(0, 1, 21)
    >>> cost = np.abs(samples - np.array([[0.35], [0.35], [0.8]]))
    >>> lc.SublabelLifting(cost, lc.TV(0.1), samples, 2).solve(1e-5).solution.round(2)
    array([0.35, 0.35, 0.8 ])
    """

    # For a cost in strips: the best answer that was priced at its true cost, with its energy, and
    # the envelopes' energy at the last one that was tried.
    _strips: StripInputs | None = None
    _priced: tuple[float, NDArray[np.float64]] | None = None
    _envelope_energy = math.inf

    def __init__(
        self,
        cost: ArrayLike | CostStrips | QuadraticPieces,
        regularizer: TV,
        labels: ArrayLike | None = None,
        intervals: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        comm: Any = None,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            inputs = _inputs(cost, regularizer, labels, intervals, spacing, mask, ranks)
            if ranks is not None:
                ranks.require_same(cost=inputs.kind.name.lower(), intervals=inputs.ends.tolist())
            pieces = inputs.kind is CostKind.PIECES
            trial = Trial(SublabelLifting, self_test.problem, (max(inputs.axes, 2), pieces))
            super().__init__(inputs, trial, device, threads, started)

    def _start(self, inputs: SublabelInputs, cheapest: NDArray[np.float64]) -> None:
        if len(inputs.values) == 1:
            return
        source, first = (
            inputs.relaxed(self._problem),
            cheapest.copy() if isinstance(inputs, StripInputs) and inputs.exact else None,
        )
        self._method = method = SublabelRelaxation(self._backend, source, inputs.kind, cheapest)
        if isinstance(inputs, StripInputs) and first is not None:
            self._strips, self._priced = inputs, (method.variation(first), first)

    def _conclude(self) -> None:
        if not isinstance(method := self._method, SublabelRelaxation):
            return
        before = self._energy()
        method.conclude()
        if self._strips is not None and method.best[0] < self._envelope_energy:
            values = host_copy(method.best[1])
            energy = self._strips.paid(values) + method.variation(values)
            self._envelope_energy = method.best[0]
            if energy < before:
                self._priced = energy, values
        if self._history and self._energy() < before:
            del self._history[-1]
            self._record()

    def _snapshot(self, status: Status) -> Result:
        if self._ranks is None and sys.exc_info()[0] is None:  # for a callback
            self._conclude()
        return super()._snapshot(status)

    def _release(self) -> None:
        super()._release()
        self._strips = self._priced = None

    def _marginals(self) -> Marginals:
        """The shares are those of the intervals."""
        method = self._method if isinstance(self._method, SublabelRelaxation) else None
        relaxed = None if method is None else method.shares()
        if relaxed is not None:
            return Marginals("shares", self._problem.owned(relaxed[:, 1:]))
        inner = np.empty(0) if method is None else method.source.ends[1:-1]
        shares = shares_of_labels(np.searchsorted(inner, on_host(self._values())), len(inner) + 1)
        return Marginals("shares", self._problem.owned(shares))

    def _tight(self) -> bool:
        return False

    def _energy(self) -> float:
        if self._priced is not None:
            return self._priced[0]
        return self._method.best[0] if isinstance(self._method, SublabelRelaxation) else 0.0

    def _values(self) -> NDArray[np.float64]:
        if self._priced is not None:
            return self._priced[1].copy()
        if isinstance(self._method, SublabelRelaxation):
            home, best = self._backend.home, self._method.best[1]
            return home.view(best) if self._on_device and home.on_gpu else host_copy(best)
        return np.full(self._problem.pixels, self._problem.values[0])
