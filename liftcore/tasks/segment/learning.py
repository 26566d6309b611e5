"""The cost of classes that are learned from strokes or a box.

A coarse segmentation leaves only a band around its boundaries open. There the pixels are judged by
mixtures of their own, which are learned from the band.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.job import Job
from liftcore.tasks.segment.boundaries import Boundaries
from liftcore.tasks.segment.coarse_grid import CoarseGrid
from liftcore.tasks.segment.coarse_rounds import CoarseRounds
from liftcore.tasks.segment.features import (
    Floats,
    colour_features,
    contrast_weights,
    squared_contrast,
)
from liftcore.tasks.segment.mixtures import Mixture, colour_costs

# The band reaches this many blocks into each class. Leaving the coarse answer costs BAND_SLOPE for
# each block of the way, and a boundary costs BAND_WEIGHT for each pixel of a block's side.
BAND, BAND_SLOPE, BAND_WEIGHT = 4.0, 0.5, 3.0
BAND_MIXTURE = 8, 0.03

# Of a box's sides. The background beyond is left out, so that a small object is seen in detail.
MARGIN = 0.4

ROUGH_TOL, ROUGH_ITERATIONS, ROUGH_TIME_SHARE = 1e-2, 200, 0.5


def _window(marks: NDArray[Any]) -> tuple[slice, ...]:
    """Return the surroundings of all pixels that are not marked as class 0."""
    window, free = [], marks != 0
    for axis in range(marks.ndim):
        along = np.flatnonzero(free.any(tuple(a for a in range(marks.ndim) if a != axis)))
        first, end = (along[0], along[-1] + 1) if along.size else (0, marks.shape[axis])
        margin = int(MARGIN * (end - first)) + 2
        window.append(slice(max(first - margin, 0), end + margin))
    return tuple(window)


def _band_cost(grid: CoarseGrid, labels: NDArray[Any], features: Floats, classes: int) -> Floats:
    """Return (class, pixel)."""
    from scipy import ndimage

    present = np.unique(labels)
    away = np.array(
        [
            grid.interpolated(
                ndimage.distance_transform_edt(labels != index, grid.spacing).astype("f4")
            )
            for index in present
        ]
    ).reshape(len(present), -1)
    allowed = away <= away.min(0) + BAND
    cost = np.full((classes, away.shape[1]), np.inf, np.float32)
    cost[present] = np.where(allowed, np.float32(0), np.float32(np.inf))
    band = np.flatnonzero(allowed.sum(0, np.int16) > 1)
    away, points = away[:, band], features.reshape(len(features), -1)[:, band]
    if band.size:
        owners, clear = away.argmin(0), np.count_nonzero(away <= 1, 0) == 1
        # The pixels next to a boundary may belong to either side, unless a class has no others.
        choices = [((owners == i) & clear, away[i] == away[i].min()) for i in range(len(present))]
        members = [inner if inner.any() else nearest for inner, nearest in choices]
        mixtures = [Mixture.fit(points[:, member], *BAND_MIXTURE) for member in members]
        cost[present[:, None], band] += colour_costs(mixtures, points) + BAND_SLOPE * away
    return cost


def learned_problem(
    pixels: NDArray[Any],
    limits: tuple[NDArray[Any], NDArray[Any]],
    marks: NDArray[Any],
    boxed: bool,
    spacing: Sequence[float],
    mask: NDArray[np.bool_] | None,
    boundaries: Boundaries,
    job: Job,
) -> tuple[Floats, Floats]:
    """Return the cost, which is 0 at the marks, and the boundaries' weights."""
    window = _window(marks)
    inside = None if mask is None else mask[window]
    features = colour_features(pixels[window], limits, inside)
    grid, contrast = CoarseGrid(features.shape[1:], spacing), squared_contrast(features, spacing)

    def solve(cost: Floats, weights: Floats, blocks: NDArray[np.bool_]) -> NDArray[Any]:
        solver = boundaries.solver(cost, weights, grid.spacing, blocks, job)
        return job.solve_roughly(solver, ROUGH_TIME_SHARE, ROUGH_TOL, ROUGH_ITERATIONS).solution

    rounds = CoarseRounds(
        grid, features, contrast, marks[window], inside, boundaries.classes, boxed
    )
    near = _band_cost(grid, rounds.run(solve), features, boundaries.classes)
    cost = np.zeros((*marks.shape, boundaries.classes), np.float32)
    for index, layer in enumerate(near):
        np.copyto(cost[window][..., index], layer.reshape(contrast.shape), where=marks[window] < 0)
    weights = np.zeros(marks.shape, np.float32)
    weights[window] = contrast_weights(contrast) * np.float32(BAND_WEIGHT * grid.side)
    return cost, weights
