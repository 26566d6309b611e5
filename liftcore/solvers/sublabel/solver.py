"""Answers between the labels, from a few intervals on each of which the cost is convex."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.loop import in_step
from liftcore.core.regularizers import TV, TruncatedLinear
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import host_copy
from liftcore.runtime.mpi.ranks import Ranks, ranks_of
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.sublabel import self_test
from liftcore.solvers.sublabel.inputs import (
    PieceInputs,
    SampleInputs,
    SublabelInputs,
    interval_ends,
)
from liftcore.solvers.sublabel.models import CostKind
from liftcore.solvers.sublabel.pieces import QuadraticPieces
from liftcore.solvers.sublabel.strip_inputs import StripInputs


def _inputs(
    cost: Any,
    regularizer: TV | TruncatedLinear,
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


class SublabelLifting(LabelSolver):
    """Minimise ``sum over pixels x of cost(x, u(x)) + TV(u)`` over continuous values u.

    Memory grows with the number of intervals, and hardly with that of the samples. A large sampled
    cost is solved by labelling a few samples at a time, until that gains less than `tol`. The
    convex relaxation follows for a `tol` below 1e-3, and serves all other problems. The bound holds
    for the cost as it is given. An isotropic energy depends a little on `intervals`.
    docs/theory/sublabel.md has the formulas.

    Parameters
    ----------
    cost
        Samples as for `Lifting`, between which the cost is linear; or `QuadraticPieces`.
        `CostStrips` are read a few times, and never stored.
    regularizer
        A `TV`. For samples in one process, it may be a `TruncatedLinear`.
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

    _gives_indices = False

    def __init__(
        self,
        cost: ArrayLike | CostStrips | QuadraticPieces,
        regularizer: TV | TruncatedLinear,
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
                if not inputs.term.convex:
                    raise ValueError("regularizer must be a TV when comm is given")
                ranks.require_same(cost=inputs.kind.name.lower(), intervals=inputs.ends.tolist())
            pieces = inputs.kind is CostKind.PIECES
            trial = Trial(SublabelLifting, self_test.problem, (max(inputs.axes, 2), pieces))
            super().__init__(inputs, trial, device, threads, started)

    def _concludes_for_callback(self) -> bool:
        return self._ranks is None

    def _values(self) -> NDArray[np.float64]:
        best = self._method.incumbent.values
        stays = self._on_device and not isinstance(best, np.ndarray)
        return self._backend.home.view(best) if stays else host_copy(best)
