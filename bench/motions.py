"""Made-up pairs of pictures whose flow is known."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[Any]


def texture(shape: tuple[int, ...], seed: int = 0, grain: float = 1.0) -> Array:
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, grain, axes=(0, 1), mode="wrap")
    return np.asarray(0.5 + 0.15 * smooth / smooth.std())


def moving_discs(
    shape: tuple[int, int], radius: float, discs: dict[tuple[int, int], tuple[int, int]]
) -> tuple[Array, Array, Array]:
    """Return two pictures and their flow. `discs` maps each centre (x, y) to its motion."""
    y, x = np.indices(shape)
    first, second, flow = texture(shape), texture(shape), np.zeros((*shape, 2))
    for (left, top), (u, v) in discs.items():
        skin, inside = np.roll(texture(shape, 1), (top, left), (0, 1)), np.hypot(x - left, y - top)
        first[inside <= radius], flow[inside <= radius] = skin[inside <= radius], (u, v)
        moved = np.roll(inside <= radius, (v, u), (0, 1))
        second[moved] = np.roll(skin, (v, u), (0, 1))[moved]
    return first, second, flow


def difference_cost(first: Array, second: Array, reach: int) -> Array:
    """The papers' cost (y, x, u, v), for pictures that wrap around."""
    offsets = range(-reach, reach + 1)
    shifted = [[np.roll(second, (-v, -u), (0, 1)) for v in offsets] for u in offsets]
    return np.asarray(
        np.abs(np.moveaxis(np.array(shifted), (0, 1), (2, 3)) - first[..., None, None])
    )
