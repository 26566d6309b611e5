"""Made-up pairs of pictures whose flow is known."""

from __future__ import annotations

from collections.abc import Callable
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


def speckle_pair(
    motion: Callable[[NDArray[Any]], NDArray[Any]],
    grid: tuple[int, ...],
    noise: float = 0,
    seed: int = 0,
) -> NDArray[np.float64]:
    """Return two frames of speckle. `motion` gives the flow at places (y or x, ...)."""
    rng, margin = np.random.default_rng(seed), 100
    spots = ndimage.gaussian_filter(rng.normal(size=np.add(grid, 2 * margin)), 1.2)
    places = np.indices(grid, float)
    seen = places + motion(places), places
    frames = [ndimage.map_coordinates(spots, each + margin, order=5) for each in seen]
    greys = 128 + 35 * np.array(frames) / spots.std() + rng.normal(0, noise, (2, *grid))
    return np.asarray(np.rint(greys))
