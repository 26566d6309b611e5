"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.core.regularizers import (
    TV,
    Huber,
    Lipschitz,
    Pairwise,
    Potts,
    Quadratic,
    TruncatedLinear,
    TruncatedQuadratic,
)
from liftcore.core.self_test import robust_cost
from liftcore.solvers.labelling.pair_term import Penalty

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {
    "Lifting, a chain": (1, False, Penalty.TOTAL_VARIATION, False),
    "Lifting, anisotropic, 2-D": (2, False, Penalty.TOTAL_VARIATION, False),
    "Lifting, isotropic, 2-D": (2, True, Penalty.TOTAL_VARIATION, False),
    "Lifting, anisotropic, 3-D": (3, False, Penalty.TOTAL_VARIATION, False),
    "Lifting, isotropic, 3-D": (3, True, Penalty.TOTAL_VARIATION, False),
    "Lifting, quadratic": (2, False, Penalty.QUADRATIC, False),
    "Lifting, isotropic Huber": (2, True, Penalty.HUBER, False),
    "Lifting, truncated linear": (2, False, Penalty.TOTAL_VARIATION, True),
    "Lifting, table": (2, False, Penalty.TABLE, False),
}


def problem(
    size: int, axes: int, isotropic: bool, penalty: Penalty, truncated: bool
) -> tuple[float, dict[str, Any]]:
    labels = min(size // 4 + 2, 64 if penalty is Penalty.TOTAL_VARIATION else 16)
    weight, rises = 0.4 / labels, np.arange(labels) - np.arange(labels)[:, None]
    terms = (
        TruncatedLinear(weight, labels / 2) if truncated else TV(weight, isotropic),
        TruncatedQuadratic(weight / 2, labels / 2)
        if truncated
        else Quadratic(weight / 2, isotropic),
        Huber(weight, 2, isotropic),
        Lipschitz(labels / 2, isotropic),
        Pairwise(weight, np.sqrt(np.maximum(rises, -2 * rises))),
    )
    tol = 1e-2 if isotropic and penalty is not Penalty.TOTAL_VARIATION else 1e-3
    return tol, {"cost": robust_cost(size, axes, labels), "regularizer": terms[penalty]}


def graph_problem(size: int, on_lists: bool) -> tuple[float, dict[str, Any]]:
    """An image with its diagonals."""
    cost, term = robust_cost(size, 2, 6), Potts(0.03)
    if not on_lists:
        return 1e-3, {"cost": cost, "regularizer": term, "connectivity": 2}
    first = np.arange(size * (size - 1) - 1)
    edges = np.concatenate([np.stack([first, first + by], 1) for by in (1, size, size + 1)])
    return 1e-3, {"cost": cost.reshape(-1, 6), "regularizer": term, "edges": edges}
