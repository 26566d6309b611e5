"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from liftcore.core.regularizers import TGV, TV
from liftcore.core.self_test import Trial, terraces


@dataclass(frozen=True)
class RestorationTrial(Trial):
    axes: int
    second_order: bool

    @property
    def tol(self) -> float:
        return 1e-2

    def arguments(self, size: int) -> dict[str, Any]:
        term = TGV(0.05, 0.05) if self.second_order else TV(0.05)
        return {"data": terraces(size, self.axes), "regularizer": term, "channel_axis": -1}


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {
        "primal-dual, TGV": RestorationTrial(entry, 2, second_order=True),
        "primal-dual, TV, 3-D": RestorationTrial(entry, 3, second_order=False),
    }
