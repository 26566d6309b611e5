"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.self_test import terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"mean curvature": (2, "gauss-seidel"), "mean curvature, FFT": (2, "fft")}


def problem(size: int, axes: int, method: str) -> tuple[float, dict[str, Any]]:
    return 1e-2, {
        "data": terraces(size, axes),
        "weight": 0.025,
        "method": method,
        "channel_axis": -1,
    }
