"""The stages for a sampled cost that is not convex: cells, local models, and the relaxation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.sublabel.cells import ShiftedCells
from liftcore.solvers.sublabel.relaxation import SublabelRelaxation, Values, interval_shares

# The relaxation takes ten times as long as the cells, and seldom improves on their answer or their
# bound. So it runs only for a tighter `tol` than this, or for fewer samples in all than this.
RELAXED_BELOW_TOL, RELAXED_BELOW_CELLS = 1e-3, 2**18

Stage = Callable[[Values], Method]


def is_small(pixels: int, samples: int) -> bool:
    return pixels * samples < RELAXED_BELOW_CELLS


class SampledStages(Method):
    """Each stage starts from the values of the one before. A truncated term has only the cells."""

    # One sweep proves less than a solve would, so only a very wide gap says that this is a guess.
    doubtful_gap = 0.3
    advice = "Try more intervals, or Lifting on all samples"

    def __init__(
        self,
        cells: ShiftedCells,
        ends: NDArray[np.float64],
        models: Stage | None,
        relaxation: Stage | None,
    ) -> None:
        super().__init__(cells.problem, cells.incumbent)
        self._stage: Method = cells
        self._ends, self._models, self._relaxation = ends, models, relaxation
        self._small = is_small(self.problem.pixels, len(self.problem.values))

    @property
    def incumbent(self) -> Any:
        return self._stage.incumbent

    @incumbent.setter
    def incumbent(self, _: Any) -> None:
        """Each stage has its own."""

    def _next(self, tol: float) -> Stage | None:
        if isinstance(self._stage, ShiftedCells) and self._models is not None:
            return self._models
        return self._relaxation if self._small or tol < RELAXED_BELOW_TOL else None

    def _is_done(self, tol: float) -> bool:
        """The relaxation never is. Where it follows, the last digits are left to it."""
        return self._stage.settled(
            tol if self._relaxation is None else max(tol, RELAXED_BELOW_TOL / 10)
        )

    def batch_size(self, tol: float) -> int:
        return self._stage.batch_size(tol)

    def advance(self, iterations: int, tol: float) -> int | None:
        if self._is_done(tol) and (stage := self._next(tol)) is not None:
            self._stage = stage(self.incumbent)
            return 0
        counted = self._stage.advance(iterations, tol)
        self.bound = max(self.bound, self._stage.bound)
        return counted

    def settled(self, tol: float) -> bool:
        return self._is_done(tol) and self._next(tol) is None

    def enclosure(self) -> tuple[float, float] | None:
        due = self._small and self._relaxation is not None
        return self._stage.enclosure() or ((self.energy, 0.0) if due else None)

    def conclude(self) -> None:
        self._stage.conclude()

    def marginals(self) -> Marginals:
        if isinstance(self._stage, SublabelRelaxation):
            return self._stage.marginals()
        return interval_shares(self, self._ends)
