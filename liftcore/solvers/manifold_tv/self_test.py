"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.core.self_test import terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"rigid motions": (2, False)}


def problem(size: int, axes: int, second_order: bool) -> tuple[float, dict[str, Any]]:
    twist = np.array([[0, 1, 0, 1], [-1, 0, 1, 0], [0, -1, 0, 1]], np.float32)
    field = np.eye(3, 4) + terraces(size // 2, axes)[..., None] * twist
    prior = "hessian" if second_order else "gradient"
    return 1e-2, {"field": field, "weight": 0.1, "manifold": "SE", "prior": prior}
