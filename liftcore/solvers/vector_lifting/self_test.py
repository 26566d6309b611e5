"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial, robust_cost


@dataclass(frozen=True)
class VectorTrial(Trial):
    axes: int
    joint: bool

    @property
    def tol(self) -> float:
        return 1e-2

    def arguments(self, size: int) -> dict[str, Any]:
        first = robust_cost(size // 3, self.axes, min(size // 8 + 2, 32))
        second = first[..., ::-1]
        cost = first[..., None] + second[..., None, :] if self.joint else [first, second]
        return {"cost": cost, "regularizer": TV(0.3 / first.shape[-1])}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {
        "vectors, joint cost": VectorTrial(entry, 2, joint=True),
        "vectors, separate costs": VectorTrial(entry, 2, joint=False),
    }
