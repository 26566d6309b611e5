"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftcore.core.result import Result
from liftcore.core.self_test import Trial


@dataclass(frozen=True)
class StereoTrial(Trial):
    def arguments(self, size: int) -> dict[str, Any]:
        """Noisy random dots at two depths."""
        rng, highest = np.random.default_rng(0), min(size // 4 + 1, 63)
        left = rng.random((size, size + size // 4, 3))
        halves = np.array_split(left, 2)
        rolled = [np.roll(half, -highest // (2 + i), 1) for i, half in enumerate(halves)]
        right = np.concatenate(rolled) + rng.normal(0, 0.05, left.shape)
        return {"left": left, "right": right, "disparities": (0, highest)}

    def solve(self, arguments: dict[str, Any], device: str) -> Result:
        result: Result = self.entry(**arguments, device=device, max_iter=2000)
        return result


def trials_of(entry: Callable[..., Any]) -> dict[str, Trial]:
    """Return those that `liftcore doctor` runs."""
    return {"stereo": StereoTrial(entry)}
