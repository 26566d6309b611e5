"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.self_test import terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"conjugate gradients": ("q",)}


def problem(size: int, exponent: str) -> tuple[float, dict[str, Any]]:
    """`exponent` is the argument for the regulariser's. At 1, the optimum is unique."""
    return 1e-3, {
        "data": terraces(size, 2)[..., 0],
        "weight": 0.05,
        "smoothing": 0.05,
        exponent: 1,
    }
