"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.self_test import Trial, terraces


@dataclass(frozen=True)
class MultigridTrial(Trial):
    axes: int

    @property
    def tol(self) -> float:
        return 1e-6

    def arguments(self, size: int) -> dict[str, Any]:
        image = terraces(size, self.axes)[..., 0]
        return {"rhs": image, "coefficient": 2 + image}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"multigrid": MultigridTrial(entry, 2)}
