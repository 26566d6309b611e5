"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.regularizers import TV, BoundaryLength
from liftcore.core.self_test import robust_cost

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {
    "max-flow, 2 labels, 3-D": (3, True, True),
    "max-flow, 4 labels": (2, False, True),
    "max-flow, Potts": (2, False, False),
}


def problem(size: int, axes: int, two_labels: bool, ordered: bool) -> tuple[float, dict[str, Any]]:
    cost = robust_cost(size, axes, 2 if two_labels else 4)
    return 1e-3, {"cost": cost, "regularizer": (TV if ordered else BoundaryLength)(0.1)}
