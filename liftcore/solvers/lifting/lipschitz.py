"""Keeps an incumbent within a Lipschitz bound, which rounded candidates may break."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.backend import LiftingBackend


class LipschitzIncumbent:
    """See labelling.incumbent.Incumbent."""

    def __init__(self, backend: LiftingBackend, problem: LabelProblem, inner: Incumbent) -> None:
        self._inner, self._by = inner, 1
        for label, by in (0, 1), (len(problem.values) - 1, -1):
            if inner.energy == math.inf:
                candidate = backend.upload(np.full(problem.pixels, label, np.int32))
                if inner.mend(candidate, by):
                    inner.offer_whole(candidate)
        if inner.energy == math.inf:
            verdict = "was found" if problem.isotropic else "exists"
            raise ValueError(
                f"no labelling {verdict} that obeys the Lipschitz bound and avoids the labels that "
                "cost forbids: raise bound, or allow more labels"
            )

    @property
    def labelling(self) -> Labelling:
        return self._inner.labelling

    @property
    def energy(self) -> float:
        return self._inner.energy

    def indices(self) -> NDArray[np.int32]:
        return self._inner.indices()

    def mend(self, candidate: Labelling, by: int) -> bool:
        return self._inner.mend(candidate, by)

    def _mended(self, candidate: Labelling) -> bool:
        self._by = -self._by
        return self.mend(candidate, self._by)

    def offer(self, candidate: Labelling) -> None:
        if self._mended(candidate):
            self._inner.offer(candidate)

    def offer_whole(self, candidate: Labelling) -> None:
        if self._mended(candidate):
            self._inner.offer_whole(candidate)
