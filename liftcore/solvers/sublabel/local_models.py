"""Improves an answer under isotropic TV, by convex models of the cost around it.

A model is the convex envelope of a pixel's nearest samples. With it and a single interval, the
relaxation is a convex problem with the plain isotropic TV.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import as_rows
from liftcore.solvers.sublabel.hulls import Rows, Samples, relaxed_problem
from liftcore.solvers.sublabel.relaxation import TUNING, Values
from liftcore.solvers.sublabel.samples import SampledCost

# A wider model hides the dips of a rough cost.
NEARBY = np.arange(-1, 2)

ITERATIONS, MOST_MODELS = 150, 4

# Values move by a sample and not across the range, so the steps' ratio follows the samples' count.
STEP_RATIO_PER_SAMPLE = 2.0


class LocalModels(Method):
    """A call of `advance` solves one model. `rows` yields the cost for the hulls of `problem`."""

    def __init__(
        self,
        backend: LabellingBackend,
        problem: LabelProblem,
        cost: SampledCost,
        rows: Callable[[], Iterator[Rows]],
        start: Values,
    ) -> None:
        super().__init__(problem, start)
        self._backend, self._cost, self._rows = backend, cost, rows
        self._gain, self._models = math.inf, 0

    def batch_size(self, tol: float) -> int:
        return ITERATIONS

    def enclosure(self) -> None:
        """A model proves nothing of the whole cost."""

    def settled(self, tol: float) -> bool:
        return self._gain <= tol * self.energy or self._models == MOST_MODELS

    def _near_rows(self) -> Iterator[Rows]:
        """Yield the cost with all samples forbidden but those near the answer."""
        labels, done = self.problem.values, 0
        nearest = np.searchsorted((labels[:-1] + labels[1:]) / 2, self.incumbent.values)
        nearest = as_rows(self.problem, nearest).reshape(-1, self.problem.lengths[0], 1)
        for cost, _ in self._rows():
            kept = (nearest[done : done + len(cost)] + NEARBY).clip(0, len(labels) - 1)
            near = np.full(cost.shape, np.inf, np.result_type(cost.dtype, np.float32))
            np.put_along_axis(near, kept, taken := np.take_along_axis(cost, kept, -1), -1)
            yield near, taken.min(-1).astype(np.float64)
            done += len(cost)

    def advance(self, iterations: int, tol: float) -> None:
        labels, backend = self.problem.values, self._backend
        samples = Samples(self._near_rows, np.array([0, len(labels) - 1]))
        iterates = Iterates(backend, relaxed_problem(self.problem, labels[[0, -1]], samples), 4)
        iterates.start(found := backend.upload(self.incumbent.values.copy()))
        iterates.run(iterations, 1, STEP_RATIO_PER_SAMPLE * len(labels), TUNING.relaxation)
        iterates.certify()
        iterates.round(-1, found)
        del iterates
        values, before = on_host(found), self.energy
        if (energy := self._cost.paid(values) + self._cost.variation(values)) < before:
            self.incumbent = Values(energy, values)
        self._gain, self._models = before - self.energy, self._models + 1
