"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial, robust_cost, terraces
from liftcore.solvers.sublabel.pieces import QuadraticPieces


@dataclass(frozen=True)
class SublabelTrial(Trial):
    axes: int
    pieces: bool

    def arguments(self, size: int) -> dict[str, Any]:
        image = 12 * terraces(size, self.axes)
        pieces = QuadraticPieces(0.05, -0.1 * image, 0.05 * image**2)
        cost = pieces if self.pieces else robust_cost(size, self.axes, 13)
        labels = np.linspace(0, 12, 4 if self.pieces else 13)
        return {"cost": cost, "regularizer": TV(0.03), "labels": labels, "intervals": 3}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {
        "sublabel, samples": SublabelTrial(entry, 2, pieces=False),
        "sublabel, pieces": SublabelTrial(entry, 2, pieces=True),
    }
