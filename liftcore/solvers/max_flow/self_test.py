"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial, robust_cost


@dataclass(frozen=True)
class MaxFlowTrial(Trial):
    axes: int
    two_labels: bool

    def arguments(self, size: int) -> dict[str, Any]:
        cost = robust_cost(size, self.axes, 2 if self.two_labels else 4)
        return {"cost": cost, "regularizer": TV(0.1)}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {
        "max-flow, 2 labels, 3-D": MaxFlowTrial(entry, 3, two_labels=True),
        "max-flow, 4 labels": MaxFlowTrial(entry, 2, two_labels=False),
    }
