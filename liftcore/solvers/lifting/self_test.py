"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.regularizers import TV, Huber, Lipschitz, Quadratic
from liftcore.core.self_test import Trial, robust_cost
from liftcore.solvers.labelling.problem import Penalty


@dataclass(frozen=True)
class LiftingTrial(Trial):
    axes: int
    isotropic: bool
    penalty: Penalty = Penalty.TOTAL_VARIATION

    @property
    def tol(self) -> float:
        return 1e-2 if self.isotropic and self.penalty is not Penalty.TOTAL_VARIATION else 1e-3

    def arguments(self, size: int) -> dict[str, Any]:
        labels = min(size // 4 + 2, 64 if self.penalty is Penalty.TOTAL_VARIATION else 16)
        weight = 0.4 / labels
        terms = (
            TV(weight, self.isotropic),
            Quadratic(weight / 2, self.isotropic),
            Huber(weight, 2, self.isotropic),
            Lipschitz(labels / 2, self.isotropic),
        )
        return {"cost": robust_cost(size, self.axes, labels), "regularizer": terms[self.penalty]}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {
        "Lifting, anisotropic, 2-D": LiftingTrial(entry, 2, isotropic=False),
        "Lifting, isotropic, 2-D": LiftingTrial(entry, 2, isotropic=True),
        "Lifting, anisotropic, 3-D": LiftingTrial(entry, 3, isotropic=False),
        "Lifting, isotropic, 3-D": LiftingTrial(entry, 3, isotropic=True),
        "Lifting, quadratic": LiftingTrial(entry, 2, False, Penalty.QUADRATIC),
        "Lifting, isotropic Huber": LiftingTrial(entry, 2, True, Penalty.HUBER),
    }
