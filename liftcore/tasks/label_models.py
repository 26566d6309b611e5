"""The regularisers that the tasks with ordered labels offer by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.core.regularizers import TV, Huber, Lipschitz, Quadratic, Regularizer, TruncatedLinear

MODELS = ("truncated", "tv", "isotropic", "huber", "quadratic", "lipschitz")


def regularizer(
    model: str, weights: Any, grid: tuple[int, ...], *, step: float, limit: float, steepness: float
) -> Regularizer:
    """Turn TV's weight, or its edges' weights for each axis, into the model's term.

    `step` is the distance between two labels, and `limit` the slope at which "truncated" stops
    growing. "lipschitz" allows `steepness` / weight steps at an edge, and at least one.
    """

    def each(change: Any) -> Any:
        return list(map(change, weights)) if isinstance(weights, list) else change(weights)

    if model == "truncated":
        return TruncatedLinear(weights, limit)
    if model == "isotropic":
        return TV(_at_pixels(weights, grid) if isinstance(weights, list) else weights)
    if model == "lipschitz":
        steps = each(lambda w: 1.001 * step * np.maximum(steepness / np.maximum(w, 1e-9), 1))
        return Lipschitz(steps, isotropic=False)
    if model == "huber":
        return Huber(each(lambda w: 2 * w), epsilon=2 * step, isotropic=False)
    if model == "quadratic":
        return Quadratic(each(lambda w: w / step), isotropic=False)
    return TV(weights, isotropic=False)


def _at_pixels(weights: list[Any], grid: tuple[int, ...]) -> Any:
    """A pixel's weight is that of its lightest edge ahead."""
    least = np.full(grid, np.inf)
    for along in weights:
        part = least[tuple(map(slice, along.shape))]
        np.minimum(part, along, out=part)
    return np.nan_to_num(least, posinf=0)
