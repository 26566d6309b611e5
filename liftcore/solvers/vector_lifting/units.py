"""Puts a problem with several channels into working units, in which float32 serves."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.shared_grid import Axis
from liftcore.solvers.labelling.weights import usual_weight
from liftcore.solvers.vector_lifting.problem import ChannelProblem, WorkingUnits

# Rounding must not raise a term, and with it the bound. This also covers the Lipschitz slack.
MARGIN = 1e-6

# Lower weights and higher softnesses count as no edge.
WEAKEST, STIFFEST, SOFTEST = 1e-15, 1e9, 1e15
HIGHEST_CEILING = 1e14
FAR = 1e30  # as in problem.hpp


def minorant(problem: ChannelProblem) -> tuple[float, float]:
    """Return the radius of the widest cube in the dual norm's unit ball, and the most by which
    that norm's square is above the Euclidean one's."""
    channels, axes = len(problem.values), len(problem.axes) if problem.isotropic else 1
    groups, members = {
        "l1": (1, axes),
        "l2": (1, axes * channels),
        "max": (channels, axes),
        "spectral": (axes, channels),
    }[problem.coupling]
    radius = 1 / (groups * math.sqrt(members)) if problem.capped else math.inf
    return radius, 1 if problem.penalty is Penalty.LIPSCHITZ else groups


def working_units(problem: ChannelProblem, energy: float) -> WorkingUnits:
    """`energy` is that of some labelling, without the least costs. It is above 0."""
    step = max(float(np.diff(values).max(initial=0)) for values in problem.values)
    finest = min(axis.spacing for axis in problem.axes)
    unit, dual_share = energy / problem.whole_pixels, 1.0
    if problem.capped and (usual := problem.over_ranks(max, usual_weight(problem.axes)) * step):
        # Under a stiff term, a dual carries no more than the costs along a row.
        needed = unit * max(problem.whole_lengths) / usual
        dual_share = min(max(needed, 1 / STIFFEST), 1)
        unit = usual * min(needed, 1)
    unit = max(unit, SMALLEST_UNIT)

    def term(axis: Axis) -> tuple[NDArray[np.float64] | float, NDArray[np.float64] | float]:
        weight = axis.weight.ravel()
        if problem.capped:
            return weight * step / axis.spacing / unit, weight * problem.term.epsilon / unit
        if problem.penalty is Penalty.LIPSCHITZ:
            return finest / axis.spacing, weight * finest / step
        return finest / axis.spacing, unit / weight * (finest / step) ** 2

    edge_weight = np.empty((len(problem.axes), problem.pixels), np.float32)
    softness = np.empty_like(edge_weight)
    with np.errstate(all="ignore"):
        for index, axis in enumerate(problem.axes):
            length, give = np.broadcast_arrays(*term(axis))
            if problem.capped:  # both have the weight as a factor, which may be lowered
                share = np.minimum(STIFFEST * finest / axis.spacing / length, 1)
                length, give = length * share, give * share
            counts = problem.edges_along(axis) & (length > WEAKEST) & (give < SOFTEST)
            edge_weight[index] = np.where(counts, length * (1 - MARGIN), 0)
            least = 0 if problem.penalty is Penalty.TOTAL_VARIATION else 1 / SOFTEST
            softness[index] = np.fmin(np.maximum(give * (1 + MARGIN), least), SOFTEST)

    # No better labelling has a cost above the energy, or above what a pixel's edges can save.
    ceiling = min(2 * energy / unit, HIGHEST_CEILING)
    if problem.capped:
        span = sum(float(values[-1] - values[0]) for values in problem.values) / step
        ceiling = min(
            ceiling,
            4 * len(problem.axes) * span * problem.over_ranks(max, float(edge_weight.max())) + 1,
        )
    farthest = tuple(min(problem.term.limit * a.spacing / step, FAR) for a in problem.axes)
    terms = edge_weight, softness, *minorant(problem), farthest
    return WorkingUnits(unit, dual_share, ceiling, step, *terms)
