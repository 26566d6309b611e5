"""The penalty on the boundaries between classes, and the solver for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import TV, BoundaryLength, Potts
from liftcore.core.result import Result
from liftcore.runtime.buffers import on_host
from liftcore.solvers import lifting, max_flow
from liftcore.solvers.labelling.relaxation import Relaxation
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting.moves import move_bytes
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.max_flow.solver import ContinuousMaxFlow
from liftcore.tasks.job import Job, labelling_bytes

# What answers in int16 spare.
SAVED_BYTES_PER_PIXEL = 10


class ClassSolver(LabelSolver[Any]):
    """Answers in int16, since a float64 solution would be a sixth of all memory."""

    def _check_unchanged(self) -> None:
        """No one else has the cost, so the pass over it can be spared."""

    def _classes(self, indices: NDArray[np.int32]) -> NDArray[Any]:
        classes = indices.astype(np.int16).reshape(self._grid)
        if self._problem.mask is not None:
            classes[~self._problem.mask] = -1
        return classes

    def _solution(self) -> NDArray[Any]:
        return self._classes(self._incumbent.indices())

    def rounded(self) -> NDArray[Any] | None:
        """Return the classes with the largest relaxed shares, if those beat the best labelling.

        On a grid, a labelling's boundary along one diagonal is as long as a staircase. The best
        labelling so keeps a bias towards the axes, which the blurred relaxed answer has not.
        """
        method = self._method
        if not (self._problem.isotropic and isinstance(method, Relaxation) and method.iterates):
            return None
        if not method.relaxed_energy < self._incumbent.energy:
            return None
        method.iterates.round(0.5, labels := self._backend.new_labelling(self._problem))
        return self._classes(on_host(labels))


class _ByFlow(ClassSolver, ContinuousMaxFlow):
    pass


class _ByMessages(ClassSolver, Lifting):
    pass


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
    ) -> ClassSolver:
        term: Any
        weight = np.multiply(weights, self.weight, dtype=float)
        if self.ordered or self.classes <= 2:
            term = TV(weight, self.isotropic)
        elif self.isotropic:
            term = BoundaryLength(weight)
        else:
            # A boundary's area depends on the spacing, which Potts ignores.
            term = Potts([weight / step for step in spacing] if len(spacing) > 1 else weight)
        kind = _ByFlow if self._by_flow else _ByMessages
        return kind(cost, term, None, spacing, mask, **job.place)


def solved(solver: ClassSolver, job: Job) -> tuple[Result, NDArray[Any]]:
    """Return the certified result, and the classes to show."""
    rounded: list[NDArray[Any] | None] = [None]

    def keep_rounding(_: Result) -> dict[str, Any]:
        rounded[0] = solver.rounded()
        return {}

    result = job.solve(solver, shown=keep_rounding)
    return result, result.solution if rounded[0] is None else rounded[0]
