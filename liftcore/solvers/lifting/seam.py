"""Message passing across the edges between two ranks.

A rank's problem ends with a stand-in for the next rank's first row, which has no edges but those to
the rank. That row's costs are split between the two. For any split, the ranks' bounds add up to a
bound for the whole. After each iteration, it moves so that both get half of the row's belief.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.beliefs import Places
from liftcore.solvers.lifting.buffers import Messages

Columns = NDArray[Any]  # (pixel of a row, label or level)

LARGEST_FINITE = 1e15  # as in message_units.hpp

# The stand-in's share of the belief.
SHARE = 0.5


class OpenMessages(Messages, Protocol):
    def costs_at(self, places: Places) -> Columns: ...

    def set_costs(self, places: Places, columns: Columns) -> None: ...

    def messages_at(self, places: Places, axis: int) -> tuple[Columns, NDArray[np.bool_]]:
        """Return the messages on the edges ahead, and whether each was sent to its first pixel."""


def lean_rows(slab: Slab) -> slice:
    return slice(slab.own.start, slab.own.stop + slab.ranks.has_after)


def lean_problem(problem: LabelProblem) -> LabelProblem:
    """Return the rank's own rows and the stand-in."""
    slab, least, (*across, split) = problem.slab, problem.least, problem.axes
    assert slab is not None and least is not None
    rows, size = lean_rows(slab), split.stride

    def weight_of(weight: NDArray[np.float64], within_row: bool) -> NDArray[np.float64]:
        if not (within_row and slab.ranks.has_after):
            return weight[rows] if weight.ndim else weight
        weight = np.broadcast_to(weight, problem.cost.shape[:-1])[rows].copy()
        weight[-1] = np.inf if problem.penalty is Penalty.LIPSCHITZ else 0
        return weight

    split = split._replace(length=rows.stop - rows.start, weight=weight_of(split.weight, False))
    return dataclasses.replace(
        problem,
        cost=problem.cost[rows],
        least=least[rows.start * size : rows.stop * size],
        mask=None if problem.mask is None else problem.mask[rows],
        axes=(*(axis._replace(weight=weight_of(axis.weight, True)) for axis in across), split),
        slab=None,
    )


class Seams:
    """Works in the messages' units."""

    def __init__(self, slab: Slab, lean: LabelProblem, inner: OpenMessages) -> None:
        self._ranks, self._problem, self._inner = slab.ranks, lean, inner
        self._last = last = len(lean.axes) - 1
        row = np.indices(lean.lengths[-2::-1], np.int64).reshape(last, -1)[::-1]
        self._first, self._stand_in, self._edges = (
            np.vstack([row, np.full((1, row.shape[1]), layer), 0 * row[:1]])[:3]
            for layer in (0, lean.lengths[-1] - 1, max(lean.lengths[-1] - 2, 0))
        )
        self._real = np.float64 if lean.tabulated else np.int64
        # For the seam before and for the one after: the row's costs, and the stand-in's part.
        self._costs = [
            inner.costs_at(at).astype(self._real) for at in (self._first, self._stand_in)
        ]
        self._lent = [np.zeros_like(costs) for costs in self._costs]
        self._lent_before = self._lent
        self._sides = [
            side for side in (0, 1) if (slab.ranks.has_before, slab.ranks.has_after)[side]
        ]

    def inherit(self, narrower: Seams, factor: int) -> None:
        self._lent = self._lent_before = [lent * factor for lent in narrower._lent]

    def split(self, momentum: int) -> float:
        """Write the costs for the next iteration. Return by how much they were raised."""
        added = 0.0
        for side in self._sides:
            costs, lent = self._costs[side], self._lent[side]
            lent = self._limited(lent + (lent - self._lent_before[side]) * (momentum / 32))
            part = lent if side else costs - lent
            if self._problem.tabulated:
                part, shift = self._not_negative(part)
                added += shift
            self._inner.set_costs(self._stand_in if side else self._first, part)
        return added

    def _limited(self, lent: Columns) -> Columns:
        labels, scale = len(self._problem.values), self._inner.scale
        most = LARGEST_FINITE if self._problem.tabulated else (labels - 1) * scale.limit
        return np.asarray(np.minimum(lent - lent.min(1, keepdims=True), most), self._real)

    def _not_negative(self, part: Columns) -> tuple[Columns, float]:
        """The kernels' allowance for rounding needs that. All here is rounded down."""
        part = part - 1e-15 * np.abs(part)
        lowest = np.min(part, 1, keepdims=True, initial=0)
        shrink = 1 - 2 * float(np.finfo(f"f{self._inner.scale.entry_bytes}").eps)
        return (part - lowest) * shrink, -math.fsum(lowest.ravel().tolist()) * (1 + 1e-15)

    def _received(self, places: Places, axis: int) -> tuple[Columns, Columns]:
        """Return what the edges ahead add to the beliefs at their first and their second pixels."""
        messages, to_first = self._inner.messages_at(places, axis)
        if self._problem.tabulated:
            received = messages.astype(np.float64)
            given = self._spent(received, to_first, places, axis)
        else:
            received = np.zeros((len(messages), messages.shape[1] + 1), np.int64)
            np.cumsum(messages, 1, out=received[:, 1:])
            given = received
        if to_first.all():
            return received, -given
        way = to_first[:, None]
        return np.where(way, received, -given), np.where(way, -given, received)

    def _spent(
        self, messages: Columns, to_first: NDArray[np.bool_], places: Places, index: int
    ) -> Columns:
        """Return the least that a sender must have put in for each of its labels."""
        problem, axis = self._problem, self._problem.axes[index]
        pixels = sum(at * other.stride for at, other in zip(places, problem.axes, strict=False))
        weight = axis.weight.ravel()[pixels, None] if axis.weight.ndim else axis.weight
        spent, table = np.full_like(messages, -np.inf), problem.term.table
        for label, value in enumerate(problem.values):
            if table is None:
                term = problem.term.of_slopes(weight, np.abs(problem.values - value) / axis.spacing)
            else:
                term = weight * np.where(to_first[:, None], table[label], table[:, label])
            np.maximum(spent, messages[:, label, None] - term / self._inner.scale.unit, out=spent)
        return spent

    def _at_first_row(self) -> Columns:
        total = self._received(self._first, self._last)[0]
        shape = *self._problem.lengths[-2::-1], -1
        for axis in range(self._last):
            own, following = (part.reshape(shape) for part in self._received(self._first, axis))
            along = [np.moveaxis(a, -2 - axis, 0) for a in (total.reshape(shape), own, following)]
            along[0][:-1] += along[1][:-1]
            along[0][1:] += along[2][:-1]
        return total

    def received(self) -> Columns:
        """As Messages.received. What a stand-in gets belongs to the next rank's first row."""
        total, row = self._inner.received(self._problem), self._problem.axes[-1].stride
        with self._ranks.swapping(total[:row], total[-row:]) as theirs:
            pass
        if self._ranks.has_before:
            total[:row] += theirs[0]
        return total[:-row] if self._ranks.has_after else total

    def balance(self) -> None:
        """Both ranks at a seam work out the same new split."""
        mine = [
            self._at_first_row() if 0 in self._sides else self._costs[0],
            self._received(self._edges, self._last)[1] if 1 in self._sides else self._costs[1],
        ]
        with self._ranks.swapping(*mine) as theirs:
            self._lent_before, self._lent = self._lent, list(self._lent)
        for side in self._sides:
            crossing, others = (mine[1], theirs[1]) if side else (theirs[0], mine[0])
            belief = self._costs[side] + others + crossing
            self._lent[side] = self._limited(SHARE * belief - crossing)


def total_bound(parts: Sequence[tuple[float, float]]) -> float:
    """Each part is a rank's bound, and by how much `split` raised its costs."""
    bounds, added = zip(*parts, strict=True)
    if isinstance(bounds[0], int):
        return int(sum(bounds))
    return math.fsum(bounds) - math.fsum(added) - 1e-15 * math.fsum(map(abs, bounds + added))
