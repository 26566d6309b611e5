"""Turns the answer for a reduced pair into a guide for the full one: its slopes, and a hint.

The slopes of local planes are integrated into a smooth surface that has none of the answer's jumps.
Labels count from that surface, so the regulariser charges nothing for following a floor or a road.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.tasks.images import enlarged, reduced, window_means
from liftcore.tasks.stereo.cost import Guide, Map, View
from liftcore.tasks.stereo.pictures import Picture

# The surface has about this many nodes. A plane is fitted within this many of them.
NODES, PLANE_RADIUS = 3000, 6.0

# Steeper steps, along y and x, are jumps.
STEEPEST = 2, 1

# An area whose gradients are weaker than this is plain. Below this share of other pixels, a plane
# leans on one that is three times as wide.
PLAIN, FEW = 0.4, 0.03

# A hint's reach is in reduced pixels. One from a pair with this many has seen all that the full one
# shows of plain areas, with less noise, so it counts for more.
HINT_REACH, HINT_COST = 1.5, 0.03
DETAILED_PIXELS, DETAILED_HINT_COST = 150_000, 0.12


@functools.lru_cache
def _blur(length: int, radius: float) -> Map:
    """Return a Gaussian filter as a matrix, which is several times quicker on so few nodes."""
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(np.eye(length, dtype=np.float32), radius, axis=0))


def _local_mean(total: Map, count: Map, radius: float, least: float) -> Map:
    """Where there is less than `least` to count, it falls to 0."""
    down, across = (_blur(length, radius) for length in total.shape)
    return np.asarray((down @ total @ across.T) / (down @ count @ across.T + least))


def _slopes(disparity: Map, evidence: Map, axis: int, pitch: int) -> Map:
    """Plain areas have terraces whatever their slope, so they take that of their surroundings."""
    steps = np.diff(disparity, axis=axis, append=np.float32(np.nan))
    weights = evidence * (np.abs(steps) <= STEEPEST[axis])
    total, count = reduced(np.nan_to_num(steps) * weights, pitch), reduced(weights, pitch)
    wide = _local_mean(total, count, 3 * PLANE_RADIUS, FEW / 3)
    return _local_mean(total + FEW * wide, count + FEW, PLANE_RADIUS, 0)


def _evidence(picture: Picture) -> Map:
    """Tell, from 0 to 1, how well the texture around each pixel fixes its disparity."""
    smooth = picture.planes[4]
    texture = window_means(np.abs(np.diff(smooth, append=smooth[:, -1:])), 5) ** 2
    return np.asarray(texture / (texture + PLAIN**2))


def _surface(disparity: Map, evidence: Map, pitch: int) -> NDArray[np.float64]:
    """Integrate by least squares. What does not add up goes where the disparity jumps anyway."""
    from scipy.linalg import solveh_banded

    known = np.isfinite(disparity)
    depth = _local_mean(reduced(np.nan_to_num(disparity), pitch), reduced(known, pitch), 0.5, 1e-9)
    along = [_slopes(disparity, evidence, axis, pitch) for axis in (0, 1)]
    if turned := depth.shape[1] > len(depth):  # the narrower band is solved sooner
        depth, along = depth.T, [along[1].T, along[0].T]
    width = depth.shape[1]
    bands, sources = np.zeros((width + 1, depth.size)), np.zeros(depth.size)
    for axis, (slopes, stride) in enumerate(zip(along, (width, 1), strict=True)):
        rises = pitch * (slopes + np.roll(slopes, -1, axis)) / 2
        weights = 0.003 + 1 / (1 + (np.diff(depth, axis=axis, append=0) - rises) ** 2)
        np.moveaxis(weights, axis, 0)[-1] = 0
        weights, pulls = weights.ravel(), (weights * rises).ravel()
        bands[0] += weights + np.roll(weights, stride)
        bands[stride] -= weights
        sources += np.roll(pulls, stride) - pulls
    bands[0] += 1e-6
    nodes = solveh_banded(bands, sources, lower=True).reshape(depth.shape)
    return np.asarray(nodes.T if turned else nodes)


def _places(
    nodes: NDArray[np.float64], pitch: float, grid: tuple[int, ...], count: int
) -> NDArray[np.int32]:
    """Interpolate linearly, also beyond the outermost nodes. Round, and take it modulo `count`."""
    at = (np.arange(grid[1]) + 0.5) / pitch - 0.5
    first = np.floor(at).clip(0, nodes.shape[1] - 2).astype(np.intp)
    rows = np.ascontiguousarray(
        nodes[:, first] + np.diff(nodes)[:, first] * (at - first), np.float32
    )
    places = np.empty(grid, np.int32)
    Cpu(1).kernels("stereo/guide").launch(
        "spread_surface", rows, len(rows), pitch, *grid, count, places
    )
    return places


def guide_from(coarse: Map, picture: Picture, factor: float, view: View, limit: int) -> Guide:
    """`coarse` is NaN where it is not confirmed. A step of `limit` labels costs a whole jump."""
    from scipy.ndimage import uniform_filter1d

    grid, search, zoom = view.shape[:2], view.search, factor / view.block
    hint_cost = DETAILED_HINT_COST if coarse.size > DETAILED_PIXELS else HINT_COST
    places = np.rint(factor * coarse - search.start).clip(0, len(search) - 1)
    hint = enlarged(np.nan_to_num(places, nan=-1).astype(np.int32), zoom, grid)
    guide = Guide(hint, hint_cost, HINT_REACH * factor)
    pitch = max(round(math.sqrt(coarse.size / NODES)), 3)
    if min(coarse.shape) < 3 * pitch or np.isnan(coarse).all():
        return guide
    nodes = factor * _surface(coarse, _evidence(picture), pitch)
    if np.ptp(nodes) < 2:
        return guide
    # The labels form a ring, which is cut where the fewest pixels lie.
    labels = len(search)
    above = factor * coarse - search.start - _places(nodes, pitch, coarse.shape, labels)
    counts = np.bincount(np.rint(above[np.isfinite(above)]).astype(int) % labels, minlength=labels)
    crowding = sum(
        uniform_filter1d(counts / width, width, mode="wrap") for width in (5, labels // 3 + 1)
    )
    return guide._replace(
        shift=_places(nodes + np.argmin(crowding), pitch * zoom, grid, labels),
        end_labels=min(limit - 1, labels // 4),
    )
