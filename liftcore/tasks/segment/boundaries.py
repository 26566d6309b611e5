"""The penalty on the boundaries between classes, and the solver for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import TV, BoundaryLength, Potts
from liftcore.solvers import lifting, max_flow
from liftcore.solvers.labelling.moves import move_bytes
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.max_flow.solver import ContinuousMaxFlow
from liftcore.tasks.job import Job, labelling_bytes

# What answers in int16 spare.
SAVED_BYTES_PER_PIXEL = 10


def impose(cost: NDArray[np.float32], marks: NDArray[Any] | None) -> NDArray[np.float32]:
    """Forbid all other classes where a pixel is marked. Works in place."""
    if marks is not None:
        marked = marks >= 0
        for index in range(cost.shape[-1]):
            np.copyto(cost[..., index], np.inf, where=marked & (marks != index))
    return cost


class Boundaries(NamedTuple):
    classes: int
    ordered: bool
    isotropic: bool
    weight: float  # the user's factor

    @property
    def _by_flow(self) -> bool:
        return self.classes == 2 or self.isotropic

    def peak_bytes(self, grid: tuple[int, ...], device: str) -> int:
        """With the costs, and for one weight."""
        peak = max_flow.peak_bytes if self._by_flow else lifting.peak_bytes
        needed = labelling_bytes(peak, grid, self.classes, device)
        needed += 0 if self._by_flow or self.ordered else move_bytes(math.prod(grid))
        return needed - SAVED_BYTES_PER_PIXEL * math.prod(grid) * (not device.startswith("cuda"))

    def solver(
        self,
        cost: NDArray[np.float32],
        weights: Any,
        spacing: Sequence[float],
        mask: NDArray[np.bool_] | None,
        job: Job,
    ) -> LabelSolver:
        term: Any
        weight = np.multiply(weights, self.weight, dtype=float)
        if self.ordered or self.classes <= 2:
            term = TV(weight, self.isotropic)
        elif self.isotropic:
            term = BoundaryLength(weight)
        else:
            # A boundary's area depends on the spacing, which Potts ignores.
            term = Potts([weight / step for step in spacing] if len(spacing) > 1 else weight)
        kind = ContinuousMaxFlow if self._by_flow else Lifting
        solver = kind(cost, term, None, spacing, mask, **job.place)
        solver._answer_in_classes()
        return solver
