"""The linear programme of shape matching, solved by column generation.

Each round iterates on the columns in play, and prices their neighbourhood for the next round. Every
few rounds all columns of the product are priced, which gives a bound for the whole problem. Where
the columns in play allow no matching, the duals rise until others are cheap enough to enter.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.solvers.shape_matching.buffers import ProductDuals
from liftcore.solvers.shape_matching.product import (
    Columns,
    Floats,
    ProductProblem,
    ProductSize,
    ProgrammeArrays,
    row_errors,
)

ROUND_ITERATIONS = 100

# The most groups that one face brings into play in a round.
NEIGHBOURS = 8

# Reduced costs, in typical costs of a face: a column enters below the first and leaves above the
# second, a group is in the neighbourhood below the third, and rounding starts with the fourth.
ENTERING, LEAVING, NEAR, ROUNDING = 0.15, 0.3, 3.0, 0.1

# The trust region: how far a dual may move in a round, in typical costs times the step ratio.
# Without it, columns that allow no matching would drive the duals towards infinity.
TRUST_RADIUS = 0.4

# How much more than an edge's row a face's row counts in the steps.
FACE_WEIGHT = 2.0
COLUMN_WEIGHT = 3 + 2 * FACE_WEIGHT

# The dual step over the primal one, in typical costs.
LEAST_STEP_RATIO, MOST_STEP_RATIO = 0.7, 30.0

# What pricing gives a group whose columns are all forbidden is above this.
FORBIDDEN = 1e29


class ColumnGeneration:
    """`value` is the cost of the primal point, and `violation` the rms error of its rows."""

    def __init__(self, problem: ProductProblem, host: ProductDuals, backend: ProductDuals) -> None:
        self._host, self._backend, self.size = host, backend, ProductSize.of(*problem[:2])
        self._faces = len(problem.source.faces), len(problem.target.faces)
        self.bound, self.value, self.violation = 0.0, math.inf, math.inf
        self.columns, self.primal = host.columns(np.empty(0), 0), np.empty(0, np.float32)
        self._least = self._by_face(backend.price(math.inf, math.inf))
        fourth = np.concatenate([np.partition(part, 3, axis=1)[:, 3] for part in self._least])
        cheapest = self._least[0].min(1)
        if cheapest.max() > FORBIDDEN:
            raise ValueError(
                "cost allows no matching: it leaves a source face no triangle to go to"
            )
        typical = np.r_[fourth, cheapest]
        self.unit = float(np.median(typical[(typical > 0) & (typical < FORBIDDEN)].tolist() or [1]))
        self._step_ratio, self._largest_dual = 1.0, 0.0
        self._renew(first=True)

    def _by_face(self, least: Floats) -> list[Floats]:
        """View the groups as (face, vertex of the other mesh), for the source and the target."""
        own, other = np.split(least, [self.size.source_groups])
        return [own.reshape(self._faces[0], -1), other.reshape(-1, self._faces[1]).T]

    def _groups(self, side: int, faces: NDArray[Any], vertices: NDArray[Any]) -> NDArray[Any]:
        if side == 0:
            return np.asarray(faces * self._least[0].shape[1] + vertices)
        return np.asarray(self.size.source_groups + vertices * self._faces[1] + faces)

    def _renew(self, first: bool = False) -> None:
        groups, limits = [], []
        for side, part in enumerate(self._least):
            limit = np.full(len(part), (3 if first else 1) * ENTERING * self.unit)
            if first or side == 0:
                limit += part.min(1).clip(0, FORBIDDEN)
            face, vertex = np.nonzero(part <= limit[:, None].astype(np.float32))
            order = np.lexsort((part[face, vertex], face))
            best = order[np.arange(len(face)) - np.searchsorted(face, face) < NEIGHBOURS]
            groups.append(self._groups(side, face[best], vertex[best]))
            limits.append(limit[face[best]])
        fresh = self._host.columns(np.concatenate(groups), np.concatenate(limits))
        stay = (self.primal > 0) | (self.reduced_costs() < LEAVING * self.unit)
        order = np.unique(np.r_[self.columns["key"][stay], fresh["key"]], return_index=True)[1]
        # Indexing would copy these records field by field.
        columns = np.concatenate([self.columns.compress(stay), fresh]).take(order)
        primal = np.r_[self.primal[stay], np.zeros(len(fresh), np.float32)][order]
        self.columns, self.primal = columns, primal

    def candidates(self, faces: NDArray[Any], breadth: float) -> Columns:
        """Return the cheap columns of the faces with these rows."""
        limit, groups, count = breadth * ROUNDING * self.unit, [], self._faces[0]
        for side, own in enumerate((faces[faces < count], faces[faces >= count] - count)):
            face, vertex = np.nonzero(self._least[side][own] <= limit)
            groups.append(self._groups(side, own[face], vertex))
        return self._host.columns(np.concatenate(groups), limit)

    def reduced_costs(self) -> NDArray[np.float64]:
        rows = self.columns["rows"]
        paid = self._host.duals[rows >> 1] * (1 - 2 * (rows & 1)).astype(np.float32)
        return np.asarray(self.columns["cost"] - paid.sum(1))

    def _compact(self) -> tuple[NDArray[np.int64], ProgrammeArrays]:
        """Number the rows that are in play."""
        signed, covered = self.columns["rows"].T, self.size.covered_rows
        used = np.zeros(self.size.rows, bool)
        used[: covered + 1] = used[signed >> 1] = True
        rows, place = np.flatnonzero(used), np.empty(self.size.rows, np.int32)
        place[rows] = np.arange(len(rows))
        entries = np.ascontiguousarray(2 * place[signed >> 1] + (signed & 1), np.int32)
        # Diagonal preconditioning, with the columns' common factor moved into the rows.
        steps = 1 / COLUMN_WEIGHT / np.bincount(entries.ravel() >> 1, None, len(rows)).clip(1)
        steps[:covered] *= FACE_WEIGHT
        steps[covered] = 0
        cost, duals = self.columns["cost"].astype(np.float32), self._host.duals[rows]
        trust_radius = TRUST_RADIUS * self.unit * self._step_ratio
        return rows, ProgrammeArrays(
            covered, entries, cost, steps.astype("f4"), self.primal, duals, trust_radius
        )

    def advance(self, iterations: int) -> None:
        for left in range(iterations, 0, -ROUND_ITERATIONS):
            self._round(min(left, ROUND_ITERATIONS), last=left <= ROUND_ITERATIONS)

    def _round(self, iterations: int, last: bool) -> None:
        rows, arrays = self._compact()
        step_ratio = self._step_ratio * self.unit * COLUMN_WEIGHT
        self.primal, dual = self._backend.iterated(arrays, iterations, step_ratio)
        self._largest_dual = max(self._largest_dual, float(np.abs(dual).max()))
        self._host.set_duals(rows, dual)
        if self._backend is not self._host:
            self._backend.set_duals(rows, dual)
        near = math.inf if last else NEAR * self.unit
        self._least = self._by_face(self._backend.price(ENTERING * self.unit, near))
        self._measure_primal()
        bound = self._dual_value()
        if last:
            self.bound = max(self.bound, bound)
        if iterations == ROUND_ITERATIONS:
            self._steer(bound)
        self._renew()

    def _steer(self, bound: float) -> None:
        """Longer dual steps make the primal point feasible sooner, and unsettle the bound."""
        gap, allowance = self.value - bound, self.violation * self.value
        factor = 1.3 if gap < 0.3 * allowance else 1 / 1.3 if gap > 3 * allowance else 1
        self._step_ratio = min(max(self._step_ratio * factor, LEAST_STEP_RATIO), MOST_STEP_RATIO)

    def _measure_primal(self) -> None:
        covered, support = self.size.covered_rows, self.primal > 0
        columns, shares = self.columns.compress(support), self.primal[support].astype(np.float64)
        errors = row_errors(columns, shares, covered)[1]
        self.violation = float(np.linalg.norm(errors)) / math.sqrt(covered)
        self.value = float(columns["cost"] @ shares)

    def _dual_value(self) -> float:
        """A source face takes one column, and a target face at most one without a source face."""
        covered, (own, other) = self.size.covered_rows, self._least
        terms = np.r_[self._host.duals[:covered], own.min(1), other.min(1).clip(None, 0)].astype(
            float
        )
        size = float(covered * self._largest_dual + np.abs(terms).sum())
        return math.fsum(terms) - rounding.error(size, 500)
