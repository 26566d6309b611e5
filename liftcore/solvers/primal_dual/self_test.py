"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.regularizers import TGV, TV
from liftcore.core.self_test import terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"primal-dual, TGV": (2, True), "primal-dual, TV, 3-D": (3, False)}


def problem(size: int, axes: int, second_order: bool) -> tuple[float, dict[str, Any]]:
    term = TGV(0.05, 0.05) if second_order else TV(0.05)
    return 1e-2, {"data": terraces(size, axes), "regularizer": term, "channel_axis": -1}
