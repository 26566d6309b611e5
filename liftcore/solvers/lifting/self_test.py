"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.regularizers import TV, Huber, Lipschitz, Quadratic
from liftcore.core.self_test import robust_cost
from liftcore.solvers.labelling.problem import Penalty

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {
    "Lifting, anisotropic, 2-D": (2, False, Penalty.TOTAL_VARIATION),
    "Lifting, isotropic, 2-D": (2, True, Penalty.TOTAL_VARIATION),
    "Lifting, anisotropic, 3-D": (3, False, Penalty.TOTAL_VARIATION),
    "Lifting, isotropic, 3-D": (3, True, Penalty.TOTAL_VARIATION),
    "Lifting, quadratic": (2, False, Penalty.QUADRATIC),
    "Lifting, isotropic Huber": (2, True, Penalty.HUBER),
}


def problem(
    size: int, axes: int, isotropic: bool, penalty: Penalty
) -> tuple[float, dict[str, Any]]:
    labels = min(size // 4 + 2, 64 if penalty is Penalty.TOTAL_VARIATION else 16)
    weight = 0.4 / labels
    terms = (
        TV(weight, isotropic),
        Quadratic(weight / 2, isotropic),
        Huber(weight, 2, isotropic),
        Lipschitz(labels / 2, isotropic),
    )
    tol = 1e-2 if isotropic and penalty is not Penalty.TOTAL_VARIATION else 1e-3
    return tol, {"cost": robust_cost(size, axes, labels), "regularizer": terms[penalty]}
