"""A convex term for each pair of labels: see pair_table() in csrc/lifting/message_units.hpp."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.problem import LabelProblem, Penalty
from liftcore.solvers.lifting.buffers import MessageScale


def table_length(labels: int, even_steps: bool) -> int:
    return 2 * labels + 6 if even_steps else labels * labels + 7


def pair_tables(problem: LabelProblem, scale: MessageScale) -> NDArray[Any]:
    """Return a table for each axis: the term over that for one step, rounded down."""
    values, dtype = problem.values, np.dtype(f"f{scale.entry_bytes}")
    if scale.even_steps:
        steps = np.abs(np.arange(1.0 - len(values), len(values)))
    else:
        steps = np.abs(values[:, None] - values).ravel() / scale.step
    tables = np.empty((len(problem.axes), table_length(len(values), scale.even_steps)), dtype)
    for table, axis in zip(tables, problem.axes, strict=True):
        term = steps
        if problem.penalty is Penalty.QUADRATIC:
            term = steps * steps
        elif problem.penalty is Penalty.HUBER:
            knee = max(problem.epsilon * axis.spacing / scale.step, 1e-100)
            below, one = np.minimum(steps, knee), min(knee, 1)
            term = below * (steps - below / 2) / (one * (1 - one / 2))
        table[: len(steps)] = np.where(term < 1e-30, 0, term) * (
            1 - 1e-14 - 2 * np.finfo(dtype).eps
        )
        table[len(steps) :] = table[: len(steps)].max()
    return tables
