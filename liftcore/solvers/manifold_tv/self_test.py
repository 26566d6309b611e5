"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftcore.core.self_test import Trial, terraces


@dataclass(frozen=True)
class ManifoldTrial(Trial):
    axes: int
    second_order: bool

    @property
    def tol(self) -> float:
        return 1e-2

    def arguments(self, size: int) -> dict[str, Any]:
        twist = np.array([[0, 1, 0, 1], [-1, 0, 1, 0], [0, -1, 0, 1]], np.float32)
        field = np.eye(3, 4) + terraces(size // 2, self.axes)[..., None] * twist
        prior = "hessian" if self.second_order else "gradient"
        return {"field": field, "weight": 0.1, "manifold": "SE", "prior": prior}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"rigid motions": ManifoldTrial(entry, 2, second_order=False)}
