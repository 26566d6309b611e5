"""Finds the pixels that have no match in the second picture, and gives them a flow."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.vector_lifting.problem import MatchCost
from liftcore.tasks import fields
from liftcore.tasks.images import Planes

Mask = NDArray[np.bool_]

MEDIAN_PIXELS = 2**13  # at a time
COLOUR_SPREAD = 20


def occluded(cost: MatchCost, whole: NDArray[np.intp]) -> Mask:
    """True where a pixel leaves the picture, or lands where another motion matches better.

    `whole` is (y or x, height, width). A false match nearly always lands on a pixel that is taken.
    """
    from scipy import ndimage

    grid = whole.shape[1:]
    landing = np.indices(grid) + whole
    inside = ((landing >= 0) & (landing < np.reshape(grid, (2, 1, 1)))).all(0)
    target = np.ravel_multi_index(tuple(landing), grid, mode="clip")
    there = cost.second.reshape(len(cost.second), -1)[:, target].astype(np.int16)
    mismatch = np.minimum(np.abs(there - cost.first), cost.most_each).sum(0, dtype=np.float32)
    mismatch = np.where(inside, ndimage.uniform_filter(mismatch, 3), np.inf)

    best = np.full(target.size, np.inf, np.float32)
    np.minimum.at(best, target, mismatch)
    winner, wins = np.zeros(target.size, np.intp), mismatch == best[target]
    winner[target[wins]] = np.flatnonzero(wins)
    rival = whole.reshape(2, -1)[:, winner[target]]
    return np.asarray(~inside | (np.abs(rival - whole).max(0) > 1))


def weighted_median(
    flow: Planes, picture: Planes, trust: NDArray[np.float32], where: Mask, radius: int, stride: int
) -> Planes:
    """At `where`, take the median of the trusted flows nearby that have a similar colour."""
    height, width = where.shape
    steps = np.arange(-radius, radius + 1, stride)
    dy, dx = (offsets.ravel() for offsets in np.meshgrid(steps, steps, indexing="ij"))
    nearness = np.exp((dy * dy + dx * dx) / (-2 * radius**2), dtype=np.float32)
    filtered, (rows, columns) = flow.copy(), np.nonzero(where)
    for start in range(0, len(rows), MEDIAN_PIXELS):
        y, x = (along[start : start + MEDIAN_PIXELS, None] for along in (rows, columns))
        around = (y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1)
        unlike = sum(np.abs(plane.take(around) - plane[y, x]) for plane in picture)
        weights = trust.take(around) * nearness * np.exp(np.maximum(unlike / -COLOUR_SPREAD, -30))
        for source, target in zip(flow, filtered, strict=True):
            values = source.take(around)
            order = values.argsort(1)
            below = np.take_along_axis(weights, order, 1).cumsum(1)
            middle = (below < below[:, -1:] / 2).sum(1, keepdims=True)
            target[y, x] = np.take_along_axis(values, np.take_along_axis(order, middle, 1), 1)
    return filtered


def filled(flow: Planes, picture: Planes, hidden: Mask) -> Planes:
    """Replace the flow of hidden pixels by that of the surface which they look like."""
    if hidden.all():
        return flow
    nearest = np.stack([fields.nearest_known(plane, ~hidden) for plane in flow])
    trust = np.where(hidden, 1e-6, 1).astype(np.float32)
    return weighted_median(nearest, picture, trust, hidden, radius=15, stride=3)
