"""The parts of a dual decomposition along the rows: see docs/theory/decomposition.md.

A part has some rows, and may have a copy of the row across one of its seams. The costs of that row
are split between it and its copy, and for any split the parts' bounds add up to a bound. Strips
solve their parts in turn (strip_passes.py), and ranks iterate theirs at once (slab_messages.py).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import LabelProblem


def part_of(
    problem: LabelProblem, rows: slice, cost: NDArray[Any], copied_row: int | None = None
) -> LabelProblem:
    """Return the problem on some rows of its last axis. The `copied_row` has no edges within it."""
    *across, split = problem.axes
    shared = {id(a.weight): a.weight[rows] if a.weight.ndim else a.weight for a in problem.axes}
    axes = [axis._replace(weight=shared[id(axis.weight)]) for axis in problem.axes]
    for number in range(len(across) * (copied_row is not None)):
        weight = np.broadcast_to(axes[number].weight, cost.shape[:-1]).copy()
        weight[copied_row] = np.inf if problem.penalty is Penalty.LIPSCHITZ else 0
        axes[number] = axes[number]._replace(weight=weight)
    assert problem.least is not None
    return dataclasses.replace(
        problem,
        cost=cost,
        least=problem.least.reshape(split.length, -1)[rows].ravel(),
        mask=None if problem.mask is None else problem.mask[rows],
        axes=(*axes[:-1], axes[-1]._replace(length=len(cost))),
        slab=None,
    )


def total_bound(parts: Sequence[tuple[float, float]]) -> float:
    """Add up the parts' bounds. Each comes with the amount by which its costs were raised."""
    if isinstance(parts[0][0], int):  # integer messages round nothing
        return sum(bound for bound, _ in parts)
    return rounding.sum_below(term for bound, raised in parts for term in (bound, -raised))
