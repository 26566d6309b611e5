"""The edge weights that set a labelling problem's working units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftcore.solvers.labelling.problem import LabelProblem, step_range
from liftcore.solvers.labelling.shared_grid import Axis


def weight_cap(problem: LabelProblem, energy: float) -> float:
    """Return an edge weight that no labelling better than `energy` can afford to cut.

    Higher weights act as hard constraints either way. Lowering them to this keeps the optimum, and
    leaves digits for the costs.
    """
    return 2 * energy / step_range(problem.values)[0]


def usual_weight(axes: Sequence[Axis]) -> float:
    """Return the largest edge weight, unless that is far above most."""
    weights = [(axis.weight / axis.spacing).ravel() for axis in axes]
    sample = np.concatenate([weight[:: max(weight.size // 10_000, 1)] for weight in weights])
    largest = max(float(weight.max()) for weight in weights)
    if not sample.any():
        return largest
    return min(largest, max(4 * float(np.median(sample[sample > 0])), 1e-9 * largest))
