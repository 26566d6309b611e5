"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.operators.fourier import Fourier
from liftcore.operators.self_test import measured_terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"conjugate gradients": ("q", None), "conjugate gradients, Fourier": ("q", Fourier)}


def problem(size: int, exponent: str, operator: type | None) -> tuple[float, dict[str, Any]]:
    """`exponent` is the argument for the regulariser's. At 1, the optimum is unique."""
    return 1e-3, {
        **measured_terraces(size, 2, operator),
        "weight": 0.05,
        "smoothing": 0.05,
        exponent: 1,
    }
