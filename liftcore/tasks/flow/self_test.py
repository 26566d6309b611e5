"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

# The options of each trial that `liftcore doctor` runs.
DOCTOR: dict[str, tuple[()]] = {"optical flow": ()}


def problem(size: int) -> tuple[float, dict[str, Any]]:
    """Noisy random dots with two motions."""
    rng = np.random.default_rng(0)
    first = rng.random((size, size + size // 4, 3))
    halves = np.array_split(first, 2)
    second = np.concatenate([np.roll(half, 1 - 3 * i, 1) for i, half in enumerate(halves)])
    return 0.05, {"first": first, "second": second + rng.normal(0, 0.05, first.shape)}
