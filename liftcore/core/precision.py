"""Solvers start with short numbers, which are faster, and widen them when the tolerance asks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.solvers.labelling.problem import Axis, LabelProblem

# The inverse of a unit must be finite.
SMALLEST_UNIT = 1e-300


def weight_cap(problem: LabelProblem, energy: float) -> float:
    """Return an edge weight that no labelling better than `energy` can afford to cut.

    Higher weights act as hard constraints either way. Lowering them to this keeps the optimum, and
    leaves digits for the costs.
    """
    return 2 * energy / float(np.diff(problem.values).min())


def usual_weight(axes: Sequence[Axis]) -> float:
    """Return the largest edge weight, unless that is far above most."""
    weights = [(axis.weight / axis.spacing).ravel() for axis in axes]
    sample = np.concatenate([weight[:: max(weight.size // 10_000, 1)] for weight in weights])
    largest = max(float(weight.max()) for weight in weights)
    if not sample.any():
        return largest
    return min(largest, max(4 * float(np.median(sample[sample > 0])), 1e-9 * largest))


class HasMemory(Protocol):
    def require_memory(self, needed: int, what: str, advice: str) -> None: ...


def can_widen(backend: HasMemory, extra_bytes: int) -> bool:
    """Tell whether memory allows wider numbers, and warn if not."""
    try:
        backend.require_memory(
            extra_bytes, "the precision for this tol", "the solve may not reach it"
        )
    except MemoryError as error:
        warn_caller(str(error))
        return False
    return True


class StallWatch:
    """Notices when a gap has not fallen by a tenth for some iterations."""

    def __init__(self, iterations: int) -> None:
        self._patience = iterations
        self.reset()

    def reset(self) -> None:
        self._gap, self._waited = math.inf, 0

    def observe(self, iterations: int, gap: float) -> None:
        self._waited += iterations
        if gap < 0.9 * self._gap:
            self._gap, self._waited = gap, 0

    @property
    def stalled(self) -> bool:
        return self._waited >= self._patience
