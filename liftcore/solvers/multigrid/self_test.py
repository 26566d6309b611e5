"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.self_test import terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"multigrid": (2,)}


def problem(size: int, axes: int) -> tuple[float, dict[str, Any]]:
    image = terraces(size, axes)[..., 0]
    return 1e-6, {"rhs": image, "coefficient": 2 + image}
