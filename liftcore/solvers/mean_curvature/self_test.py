"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.self_test import Trial, terraces


@dataclass(frozen=True)
class CurvatureTrial(Trial):
    axes: int

    @property
    def tol(self) -> float:
        return 1e-2

    def arguments(self, size: int) -> dict[str, Any]:
        return {"data": terraces(size, self.axes), "weight": 0.025, "channel_axis": -1}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"mean curvature": CurvatureTrial(entry, 2)}
