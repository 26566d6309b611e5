"""The term for each pair of labels: see pair_table() in csrc/lifting/message_units.hpp."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.messages import MessageScale

# Times the largest capacity, it stays below a forbidden cost.
LARGEST_ENTRY = 1e12


def table_length(labels: int, even_steps: bool) -> int:
    return 2 * labels + 6 if even_steps else labels * labels + 7


def _relative_terms(problem: LabelProblem, scale: MessageScale) -> Iterator[NDArray[np.float64]]:
    values, term = problem.values, problem.term
    if term.table is not None:
        for table in term.table, term.table.T:
            yield np.minimum(table.ravel(), LARGEST_ENTRY * scale.step) / scale.step
        return
    if scale.even_steps:
        steps = np.abs(np.arange(1.0 - len(values), len(values)))
    else:
        steps = np.abs(values[:, None] - values).ravel() / scale.step
    for axis in problem.axes:
        if term.penalty is Penalty.QUADRATIC:
            limit = max(term.limit * axis.spacing / scale.step, 1e-100)
            yield (np.minimum(steps, limit) / min(limit, 1)) ** 2
        elif term.penalty is Penalty.HUBER:
            knee = max(term.epsilon * axis.spacing / scale.step, 1e-100)
            below, one = np.minimum(steps, knee), min(knee, 1)
            yield below * (steps - below / 2) / (one * (1 - one / 2))
        else:
            yield steps


def pair_tables(problem: LabelProblem, scale: MessageScale) -> NDArray[Any]:
    """Return the terms over that for `scale.step`, rounded down and padded with their largest."""
    dtype = np.dtype(f"f{scale.entry_bytes}")
    count = 2 if problem.penalty is Penalty.TABLE else len(problem.axes)
    tables = np.empty((count, table_length(len(problem.values), scale.even_steps)), dtype)
    for table, term in zip(tables, _relative_terms(problem, scale), strict=True):
        table[: len(term)] = rounding.shrunk(rounding.shrunk(term * (term >= 1e-30), 48), 2, dtype)
        table[len(term) :] = table[: len(term)].max()
    return tables
