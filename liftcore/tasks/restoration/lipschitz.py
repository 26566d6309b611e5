"""Denoising under a limit on the slope, for any fit, by lifting each channel."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import Lipschitz
from liftcore.core.result import Result
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks.job import Job, joined
from liftcore.tasks.restoration import outliers
from liftcore.tasks.restoration.picture import Picture

Map = NDArray[np.float64]

# The labels divide the steepest step into this many, as far as their number allows.
STEPS_PER_SLOPE, FEWEST_LABELS, MOST_LABELS = 4, 64, 256

# By default, this share of a smoothed image's slopes is allowed.
ALLOWED_SHARE = 0.97


def _usual_slope(picture: Picture, spacing: list[float]) -> float:
    from scipy import ndimage

    grid = picture.grid
    smooth = ndimage.median_filter(picture.filled(), (*(3,) * len(grid), 1))
    smooth = ndimage.gaussian_filter(smooth, (*(2,) * len(grid), 0))
    rises = (np.diff(smooth, axis=axis) / step for axis, step in enumerate(spacing))
    return max((float(np.quantile(abs(r), ALLOWED_SHARE)) for r in rises if r.size), default=0)


def _labels(survey: outliers.Survey, slope: float) -> Map:
    """Even ones, whose step divides the slope."""
    span = survey.high - survey.low
    if not span:
        return np.array([survey.low])
    step = max(min(slope / STEPS_PER_SLOPE, span / FEWEST_LABELS), span / MOST_LABELS)
    step = slope / math.floor(slope / step * (1 + 1e-9)) if step <= slope < span else step
    return survey.low + step * np.arange(math.ceil(span / step) + 1.0)


def limited(
    job: Job,
    picture: Picture,
    surveys: list[outliers.Survey],
    fit: str,
    threshold: float | None,
    weight: float | None,
    spacing: list[float],
) -> tuple[Result, float]:
    """Return the answer and the slope that it keeps to, along each axis."""
    span = max(survey.high - survey.low for survey in surveys) or 1.0
    gentlest = span / MOST_LABELS
    if weight is None:
        slope = max(_usual_slope(picture, spacing), gentlest)
    elif (slope := 1 / max(weight, 1 / span)) < gentlest:
        raise ValueError(
            f"weight must be at most {1 / gentlest:.3g} for model='lipschitz' on this image, as a "
            f"gentler slope needs over {MOST_LABELS} labels, got {weight:g}"
        )
    parts, limit = [], threshold or 1e6 * span
    for number, (plane, survey) in enumerate(zip(picture.planes, surveys, strict=True), 1):
        labels = _labels(survey, slope)

        def rows(start: int, stop: int, plane: Map = plane, labels: Map = labels) -> Map:
            cost = outliers.truncated_cost(plane[start:stop], labels, limit, "quadratic" in fit)
            return np.asarray(cost)

        cost, term = CostStrips((*plane.shape, len(labels)), rows), Lipschitz(slope, False)
        solver = Lifting(cost, term, labels, spacing, **job.place)
        parts.append(job.solve(solver, number / len(surveys)))
    solution = picture.answer(np.stack([part.solution for part in parts], -1))
    return dataclasses.replace(joined(parts), solution=solution), slope
