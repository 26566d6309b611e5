"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

# The options of each trial that `liftcore doctor` runs.
DOCTOR: dict[str, tuple[()]] = {"stereo": ()}


def problem(size: int) -> tuple[float, dict[str, Any]]:
    """Noisy random dots at two depths."""
    rng, highest = np.random.default_rng(0), min(size // 4 + 1, 63)
    left = rng.random((size, size + size // 4, 3))
    halves = np.array_split(left, 2)
    rolled = [np.roll(half, -highest // (2 + i), 1) for i, half in enumerate(halves)]
    right = np.concatenate(rolled) + rng.normal(0, 0.05, left.shape)
    return 1e-3, {"left": left, "right": right, "disparities": (0, highest), "model": "tv"}
