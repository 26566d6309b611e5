"""Rounding under an isotropic Lipschitz bound: anisotropic problems that lie inside it.

A box of slopes inside the ball gives a problem that message passing solves, and whose answers
obey the bound. Each box holds the incumbent's slopes, so each problem has an answer as good.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.problem import LabelProblem

ROUNDS, ITERATIONS = 8, 16


def _slopes(problem: LabelProblem, indices: NDArray[np.int32]) -> NDArray[np.float64]:
    values = problem.values[indices.ravel()]
    steps = (np.abs(np.roll(values, -axis.stride) - values) for axis in problem.axes)
    pairs = zip(problem.axes, steps, strict=True)
    return np.array([problem.edges_along(axis) * step / axis.spacing for axis, step in pairs])


def inscribed(problem: LabelProblem, indices: NDArray[np.int32], pointed: bool) -> LabelProblem:
    """Each pixel's box is as near to a cube as its slopes allow.

    With `pointed`, a pixel whose slope has no room for another step gets a box stretched along it.
    """
    slopes, radius = _slopes(problem, indices), problem.axes[0].weight.ravel()
    # The steepest axes keep their slopes, and the others share what is left of the radius.
    side, left = np.full(problem.pixels, np.inf), np.minimum(radius, 1e150) ** 2
    for count, steepest in reversed(list(enumerate(np.sort(slopes, 0), 1))):
        side = np.minimum(side, np.sqrt(np.maximum(left, 0) / count))
        left = left - steepest**2
    box = np.maximum(slopes, side)
    if pointed:
        step = np.diff(problem.values).min() / np.array([[a.spacing] for a in problem.axes])
        length = np.sqrt((slopes**2).sum(0))
        tight = (slopes + step > box).any(0) & (length > 0)
        box[:, tight] = slopes[:, tight] * np.maximum((radius * tight)[tight] / length[tight], 1)
    axes = tuple(a._replace(weight=sides) for a, sides in zip(problem.axes, box, strict=True))
    return dataclasses.replace(problem, axes=axes, isotropic=False)
