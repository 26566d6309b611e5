"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.regularizers import TV
from liftcore.core.self_test import robust_cost

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"vectors, joint cost": (2, True), "vectors, separate costs": (2, False)}


def problem(size: int, axes: int, joint: bool) -> tuple[float, dict[str, Any]]:
    first = robust_cost(size // 3, axes, min(size // 8 + 2, 32))
    second = first[..., ::-1]
    cost = first[..., None] + second[..., None, :] if joint else [first, second]
    return 1e-2, {"cost": cost, "regularizer": TV(0.3 / first.shape[-1])}
