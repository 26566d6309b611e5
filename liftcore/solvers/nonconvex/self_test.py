"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.self_test import Trial, terraces


@dataclass(frozen=True)
class NonconvexTrial(Trial):
    exponent: str  # the argument that is the regulariser's: at 1 the optimum is unique

    def arguments(self, size: int) -> dict[str, Any]:
        return {
            "data": terraces(size, 2)[..., 0],
            "weight": 0.05,
            "smoothing": 0.05,
            self.exponent: 1,
        }


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"conjugate gradients": NonconvexTrial(entry, "q")}
