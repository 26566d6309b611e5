"""Message passing on the parts of all ranks at once: see parts.py.

A rank's part ends with a copy of the next rank's first row. After each iteration, the split of that
row's costs moves, so that the row and its copy each get half of its belief.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.messages import Messages, Places
from liftcore.solvers.lifting.parts import part_of, total_bound

Columns = NDArray[Any]  # (pixel of a row, label or level)

LARGEST_FINITE = 1e15  # as in message_units.hpp


def _part_rows(slab: Slab) -> slice:
    return slice(slab.own.start, slab.own.stop + slab.ranks.has_after)


def own_part(problem: LabelProblem) -> LabelProblem:
    assert problem.slab is not None
    rows, copied_row = _part_rows(problem.slab), -1 if problem.slab.ranks.has_after else None
    return part_of(problem, rows, problem.cost[rows], copied_row)


def not_negative(costs: Columns, entry_bytes: int) -> tuple[Columns, float]:
    """Round costs down, and raise them to 0 as the kernels need. Also return by how much."""
    costs = costs - rounding.error(np.abs(costs), 5)
    lowest = np.min(costs, 1, keepdims=True, initial=0)
    raised = rounding.grown(-math.fsum(lowest.ravel().tolist()), 5)
    return rounding.shrunk(costs - lowest, 2, f"f{entry_bytes}"), raised


class SlabMessages:
    """Serves as Messages for the whole grid. `inner` are those of this rank's part."""

    def __init__(
        self, slab: Slab, part: LabelProblem, inner: Messages, narrower: SlabMessages | None
    ) -> None:
        self._slab, self._ranks, self._problem = slab, slab.ranks, part
        self.inner, self.scale, self.keep_only_current = inner, inner.scale, inner.keep_only_current
        self._last, size = len(part.axes) - 1, part.axes[-1].stride
        self._first, self._copy, self._edges = (
            inner.places(range(row * size, (row + 1) * size))
            for row in (0, part.lengths[-1] - 1, max(part.lengths[-1] - 2, 0))
        )
        self._real = np.float64 if part.term.tabulated else np.int64
        # For the seam before and for the one after: the row's costs, and the copy's share of them.
        self._costs = [inner.costs_at(at).astype(self._real) for at in (self._first, self._copy)]
        self._shares = [np.zeros_like(costs) for costs in self._costs]
        if narrower is not None:
            self._shares = [
                s * (self.scale.limit // narrower.scale.limit) for s in narrower._shares
            ]
        self._shares_before = self._shares
        self._sides = np.flatnonzero([slab.ranks.has_before, slab.ranks.has_after]).tolist()

    def run(self, momentum: Sequence[int], labelling: Labelling, tilt: float = 0) -> list[float]:
        rows = labelling.reshape(self._slab.wide_rows, -1)[_part_rows(self._slab)].reshape(-1)
        parts = []
        for number, amount in enumerate(momentum, 1):
            raised = self._split(amount)
            (bound,) = self.inner.run([amount], rows if number == len(momentum) else None, tilt)
            parts.append((bound, raised))
            self._balance()
        return [total_bound(each) for each in zip(*self._ranks.gather(parts), strict=True)]

    def _split(self, momentum: int) -> float:
        """Write the costs for the next iteration. Return by how much they were raised."""
        raised = 0.0
        for side in self._sides:
            share = self._shares[side]
            share = self._limited(share + (share - self._shares_before[side]) * (momentum / 32))
            own = share if side else self._costs[side] - share
            if self._problem.term.tabulated:
                own, shift = not_negative(own, self.scale.entry_bytes)
                raised += shift
            self.inner.set_costs(self._copy if side else self._first, own)
        return raised

    def _limited(self, share: Columns) -> Columns:
        labels, scale = len(self._problem.values), self.scale
        most = LARGEST_FINITE if self._problem.term.tabulated else (labels - 1) * scale.limit
        return np.asarray(np.minimum(share - share.min(1, keepdims=True), most), self._real)

    def _received(self, places: Places, axis: int) -> tuple[Columns, Columns]:
        """Return what the edges ahead add to the beliefs at their first and their second pixels."""
        messages, to_first = self.inner.messages_at(places, axis)
        given = received = self.inner.by_label(messages).astype(self._real, copy=False)
        if self._problem.term.tabulated:
            given = self._spent(received, to_first, places, axis)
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
            np.maximum(spent, messages[:, label, None] - term / self.scale.unit, out=spent)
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
        """As Messages.received. What the copy gets belongs to the next rank's first row."""
        total, row = self.inner.received(), self._problem.axes[-1].stride
        with self._ranks.swapping(total[:row], total[-row:]) as theirs:
            pass
        if self._ranks.has_before:
            total[:row] += theirs[0]
        return total[:-row] if self._ranks.has_after else total

    def _balance(self) -> None:
        """Both ranks at a seam work out the same new split."""
        mine = [
            self._at_first_row() if 0 in self._sides else self._costs[0],
            self._received(self._edges, self._last)[1] if 1 in self._sides else self._costs[1],
        ]
        with self._ranks.swapping(*mine) as theirs:
            self._shares_before, self._shares = self._shares, list(self._shares)
        for side in self._sides:
            crossing, others = (mine[1], theirs[1]) if side else (theirs[0], mine[0])
            belief = self._costs[side] + others + crossing
            self._shares[side] = self._limited(belief / 2 - crossing)
