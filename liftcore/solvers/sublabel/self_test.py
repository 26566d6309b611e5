"""The problems on which a GPU must agree with the CPU: see core.self_test."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.core.regularizers import TV
from liftcore.core.self_test import robust_cost, terraces
from liftcore.solvers.sublabel.pieces import QuadraticPieces

# The options of each trial that `liftcore doctor` runs.
DOCTOR = {"sublabel, samples": (2, False), "sublabel, pieces": (2, True)}


def problem(size: int, axes: int, pieces: bool) -> tuple[float, dict[str, Any]]:
    image = 12 * terraces(size, axes)
    parabolas = QuadraticPieces(0.05, -0.1 * image, 0.05 * image**2)
    cost = parabolas if pieces else robust_cost(size, axes, 13)
    labels = np.linspace(0, 12, 4 if pieces else 13)
    return 1e-3, {"cost": cost, "regularizer": TV(0.03), "labels": labels, "intervals": 3}
