"""Registers the frames of a focal stack, which shift and breathe as the focus moves."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.float32]
Transform = NDArray[np.float64]  # 3 by 3: from (y, x, 1) in one frame to the same point in another

# Finer levels would see the change of focus more than the motion.
FINEST_PIXELS = 300_000
SMALLEST_SIDE = 24
MOST_STEPS = 15

# Frames that are less alike than this, once aligned, have not been aligned.
LEAST_CORRELATION = 0.3

# In pixels of a level: a square of this side holds a speck of dust.
SPECK_SIDE = 9


def _pyramid(grey: Plane) -> list[tuple[int, Plane]]:
    """Return each level with its pixel size, from coarse to fine, free of changes in exposure."""
    from scipy import ndimage

    levels, size = [], 1
    while min(grey.shape) >= SMALLEST_SIDE:
        if grey.size <= FINEST_PIXELS or min(grey.shape) < 2 * SMALLEST_SIDE:
            band = ndimage.gaussian_filter(grey, 1.5) - ndimage.uniform_filter(grey, 25)
            levels.append((size, band / (band.std() or 1)))
        even = grey[: grey.shape[0] // 2 * 2, : grey.shape[1] // 2 * 2]
        halved = even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]
        grey, size = np.asarray(halved / 4, np.float32), 2 * size
    return levels[::-1]


def _changing_shares(greys: list[Plane]) -> list[Plane]:
    """Return for each level the share of the local contrast that changes from frame to frame.

    Dust on the sensor has none, and would hold the frames at rest. If they are at rest, every
    part says so, whatever its weight.
    """
    from scipy import ndimage

    sums: list[Any] = []
    for grey in greys:
        powers = [np.array([band, band**2]) / len(greys) for _, band in _pyramid(grey)]
        sums = [a + b for a, b in zip(sums, powers, strict=True)] if sums else powers
    means = (
        ndimage.uniform_filter([square - mean**2, square], (1, SPECK_SIDE, SPECK_SIDE))
        for mean, square in sums
    )
    return [(variance / (square.clip(0) + 1e-6)).clip(0, 1) for variance, square in means]


def warped(plane: Plane, transform: Transform) -> Plane:
    """Return the plane at `transform` of each pixel, and NaN where that is outside."""
    from scipy import ndimage

    if np.allclose(transform, np.eye(3), 0, 1e-9):
        return plane
    return np.asarray(ndimage.affine_transform(plane, transform, order=1, cval=np.nan))


def sampled(
    plane: NDArray[Any], transform: Transform, y: NDArray[Any], x: NDArray[Any]
) -> NDArray[Any]:
    """Return the plane at `transform` of some pixels, by a cubic spline, which keeps it sharp."""
    from scipy import ndimage

    if np.allclose(transform, np.eye(3), 0, 1e-9):
        return np.asarray(plane[y, x])
    places = transform[:2, :2] @ np.array([y, x]) + transform[:2, 2:]
    values = ndimage.map_coordinates(plane.astype(np.float64), places, mode="nearest")
    return np.asarray(values.clip(plane.min(), plane.max()))


def _refined(
    fixed: Plane, moving: Plane, weights: Plane, transform: Transform
) -> tuple[Transform, float]:
    """Gauss-Newton on a similarity, with robust weights. Also returns the frames' correlation."""
    centre, radius = (np.array(fixed.shape) - 1) / 2, max(fixed.shape) / 2
    y, x = (np.indices(fixed.shape) - centre[:, None, None]).astype(np.float32) / np.float32(radius)
    correlation = 0.0
    for _ in range(MOST_STEPS):
        seen = warped(moving, transform)
        along_y, along_x = np.gradient((fixed + seen) / 2)
        usable = np.isfinite(along_y + along_x + seen)
        if usable.mean() < 0.25:
            return transform, 0.0
        error = (fixed - seen)[usable]
        correlation = 1 - float(np.mean(error**2)) / 2
        motions = along_y, along_x, along_y * y + along_x * x, along_x * y - along_y * x
        jacobian = np.array([motion[usable] for motion in motions])
        weighted = jacobian * weights[usable] / (1 + error**2 / (4 * np.mean(error**2) + 1e-12))
        step = np.linalg.lstsq(weighted @ jacobian.T, weighted @ error, rcond=1e-4)[0]
        change, (zoom, turn) = np.eye(3), step[2:] / radius
        change[:2, :2] += [[zoom, -turn], [turn, zoom]]
        change[:2, 2] = centre + step[:2] - change[:2, :2] @ centre
        transform = transform @ change
        if np.abs(step).max() < 0.02:
            break
    return transform, correlation


def _between(
    fixed: list[tuple[int, Plane]], moving: list[tuple[int, Plane]], shares: list[Plane]
) -> Transform:
    transform = np.eye(3)
    for (size, one), (_, other), share in zip(fixed, moving, shares, strict=True):
        enlarge = np.array([[size, 0, (size - 1) / 2], [0, size, (size - 1) / 2], [0, 0, 1]])
        shrink = np.linalg.inv(enlarge)
        found, correlation = _refined(one, other, share**2, shrink @ transform @ enlarge)
        if correlation >= LEAST_CORRELATION:
            transform = enlarge @ found @ shrink
    return transform


def transforms(greys: list[Plane]) -> list[Transform]:
    """From the middle frame to each one. Only neighbours are alike enough to be compared."""
    chain, before, shares = [np.eye(3)], _pyramid(greys[0]), _changing_shares(greys)
    for grey in greys[1:]:
        pyramid = _pyramid(grey)
        chain.append(_between(before, pyramid, shares) @ chain[-1])
        before = pyramid
    to_first = np.linalg.inv(chain[len(chain) // 2])
    return [transform @ to_first for transform in chain]
