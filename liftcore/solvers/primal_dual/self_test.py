"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

from liftcore.core.regularizers import TGV, TV
from liftcore.operators.self_test import SAMPLE_OPERATORS, measured_terraces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {
    "primal-dual, TGV": (2, True, None),
    "primal-dual, TV, 3-D": (3, False, None),
    **{f"primal-dual, {kind.__name__}": (2, False, kind) for kind in SAMPLE_OPERATORS},
}


def problem(
    size: int, axes: int, second_order: bool, operator: type | None
) -> tuple[float, dict[str, Any]]:
    term = TGV(0.05, 0.05) if second_order else TV(0.05)
    return 1e-2, {"regularizer": term, **measured_terraces(size, axes, operator)}
