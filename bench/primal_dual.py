"""Plain primal-dual methods in NumPy, as yardsticks for iterations and for optima."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def gradient(u: Array, axes: int) -> Array:
    return np.array([np.diff(u, axis=a, append=u.take([-1], a)) for a in range(axes)])


def divergence(flow: Array) -> Array:
    """The flow is zero across the far border, as `gradient` is."""
    return np.asarray(sum(part - np.roll(part, 1, axis) for axis, part in enumerate(flow)))


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.square(vectors).sum(0)))


def lifted_energies(cost: Array, ratio: float, every: int) -> Iterator[float]:
    """Pock, Cremers, Bischof and Chambolle's method for isotropic TV of weight 1.

    Yields the relaxed energy at every so many iterations. `ratio` lengthens the dual step and
    shortens the primal one; the paper has them equal.
    """
    axes, labels = cost.ndim - 1, cost.shape[-1]
    step = (4 * cost.ndim) ** -0.5
    column = (np.arange(labels + 1) <= cost.argmin(-1)[..., None]).astype(np.float32)
    ahead, lift, flow = column, np.zeros_like(cost), np.zeros_like(gradient(column, axes))
    while True:
        for _ in range(every):
            flow += step * ratio * gradient(ahead, axes)
            flow /= np.maximum(lengths(flow), 1)
            lift = np.maximum(lift + step * ratio * np.diff(ahead), -cost)
            before, column = column, column.copy()
            column[..., 1:-1] += step / ratio * (divergence(flow)[..., 1:-1] + np.diff(lift))
            ahead = 2 * column.clip(0, 1, out=column) - before
        falling = np.minimum.accumulate(column, -1).astype(np.float64)
        yield float(lengths(gradient(falling, axes)).sum() - (cost * np.diff(falling)).sum())


def rof_solution(image: Array, weight: float, iterations: int = 2000) -> Array:
    """Minimise sum (u - image)^2 + weight * |grad u| by Chambolle and Pock's accelerated method."""
    u, ahead, flow, tau = image, image, np.zeros((2, *image.shape)), 0.5
    for _ in range(iterations):
        flow += gradient(ahead, 2) / (8 * tau)
        flow /= np.maximum(lengths(flow) / weight, 1)
        before, u = u, (u + tau * (divergence(flow) + 2 * image)) / (1 + 2 * tau)
        theta = (1 + 2 * tau) ** -0.5
        ahead, tau = u + theta * (u - before), theta * tau
    return u
