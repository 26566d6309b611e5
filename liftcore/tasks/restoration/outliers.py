"""Tells a signal from its outliers, for the truncated fits of `denoise`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.grid_inputs import long_axes
from liftcore.tasks import fields
from liftcore.tasks.noise import white_deviation
from liftcore.tasks.restoration.picture import WILD_SPANS

Map = NDArray[np.float64]

# An image has outliers if more of its pixels than this stand out alone.
TOLERATED_SPIKES = 1e-3


# The side of a block of pixels, for one to three axes, that outliers do not fill by chance.
SOLID_SIDES = (15, 5, 3)

GLANCE_PIXELS = 2**14


class Survey(NamedTuple):
    """What an image is like once its outliers are gone."""

    low: float
    high: float
    noise: float
    faulty: bool  # whether it has outliers
    quantiles: Map


def _median_along_axes(values: Map) -> Map:
    """Of five pixels along each axis in turn: nearly a full median, in far less time."""
    for axis, length in enumerate(values.shape):
        padded = np.pad(
            np.moveaxis(values, axis, 0), [(2, 2)] + [(0, 0)] * (values.ndim - 1), "reflect"
        )
        a, b, c, d, e = (padded[start : start + length] for start in range(5))
        lower = np.maximum(np.minimum(a, b), np.minimum(d, e))
        upper = np.minimum(np.maximum(a, b), np.maximum(d, e))
        values = np.moveaxis(c.clip(np.minimum(lower, upper), np.maximum(lower, upper)), 0, axis)
    return values


def survey(plane: Map) -> Survey:
    known = ~np.isnan(plane)
    filled = fields.nearest_known(plane, known)
    smooth = _median_along_axes(_median_along_axes(filled))
    quantiles = np.quantile(smooth[known], np.linspace(0.002, 0.998, 33))
    block = fields.central_block(plane.shape, known)
    near, offsets = plane[block], np.abs(plane - smooth)[block]
    noise = white_deviation(near)
    noise = min(noise, 2 * float(np.nanmedian(offsets))) or noise
    for _ in range(4):  # outliers inflate the first estimates
        noise = white_deviation(np.where(offsets <= 4 * noise, near, np.nan)) or noise
    low, high = _range_without_strays(plane, smooth[known], quantiles)
    wild = high > low and np.nanmax(np.abs(plane - smooth)) > WILD_SPANS * (high - low)
    far = np.abs(plane - smooth) > max(6 * noise, 0.2 * (high - low))
    lone = np.mean(far & _lone(filled, smooth))
    faulty = wild or lone > TOLERATED_SPIKES or _scattered(far)
    return Survey(low, high, noise, bool(faulty), quantiles)


def seems_faulty(image: NDArray[Any]) -> bool:
    """Guess it at once, from the middle of a large image (grid, channel)."""
    if math.prod(image.shape[:-1]) <= 4 * GLANCE_PIXELS:
        return False
    block = image[fields.central_block(image.shape[:-1], None, GLANCE_PIXELS)].astype(np.float64)
    plane = np.where(np.abs(block[..., 0]) < 1e100, block[..., 0], np.nan)
    return not np.isnan(plane).all() and survey(plane).faulty


def _range_without_strays(plane: Map, smooth: Map, quantiles: Map) -> tuple[float, float]:
    """A clump of wild values can survive the medians. A solid block of them is an object."""
    from scipy import ndimage

    width = 4 * (quantiles[-1] - quantiles[0]) or np.inf
    usual = smooth[(smooth >= quantiles[0] - width) & (smooth <= quantiles[-1] + width)]
    ends, side = [usual.min(), usual.max()], SOLID_SIDES[len(long_axes(plane.shape)) - 1]
    if len(usual) < len(smooth):
        for beyond in plane < quantiles[0] - width, plane > quantiles[-1] + width:
            if (solid := ndimage.minimum_filter(beyond, side, mode="wrap")).any():
                ends += [plane[solid].min(), plane[solid].max()]
    return float(min(ends)), float(max(ends))


def _lone(values: Map, smooth: Map) -> NDArray[np.bool_]:
    """True where no neighbour, diagonals included, departs from `smooth` half as far."""
    from scipy import ndimage

    around = np.ones((3,) * values.ndim, bool)
    around[(1,) * values.ndim] = False
    offsets = np.abs(values - smooth)
    return np.asarray(
        offsets > 4 * ndimage.maximum_filter(offsets, footprint=around, mode="mirror")
    )


def _scattered(far: NDArray[np.bool_]) -> bool:
    """Dense outliers touch each other, but only by chance. Fine detail, such as print, clings."""
    share = float(far.mean())
    along = (np.moveaxis(far, axis, 0) for axis, length in enumerate(far.shape) if length > 1)
    return share > 0.05 and all(np.mean(a[1:] & a[:-1]) < share * (share + 0.2) for a in along)


def labels(survey: Survey, count: int) -> Map:
    """Half are spread evenly, and half go where the values are."""
    knots = np.unique(
        np.r_[survey.low, survey.quantiles.clip(survey.low, survey.high), survey.high]
    )
    if len(knots) == 1:
        return knots
    shares = np.linspace(0, 1, len(knots)) + (knots - knots[0]) / (knots[-1] - knots[0])
    return np.unique(np.interp(np.linspace(0, 2, count), shares, knots))


def truncated_cost(
    plane: Map, labels: Map, threshold: float, squared: bool
) -> NDArray[np.floating]:
    """A missing value costs nothing at any label."""
    dtype = np.float32 if 1e-12 < threshold < 1e12 else np.float64
    cost = np.empty((plane.size, len(labels)), dtype)
    for start in range(0, plane.size, 2**11):
        part = slice(start, start + 2**11)
        distance = np.fmax(np.abs(plane.reshape(-1, 1)[part] - labels), 0).clip(None, threshold)
        cost[part] = distance * distance / 2 if squared else distance
    return cost.reshape(*plane.shape, -1)


def inliers(plane: Map, labelled: Map, labels: Map, survey: Survey) -> NDArray[np.bool_]:
    """True where a value is within the noise of the labels that are next to its pixel's."""
    steps = np.gradient(labels) if len(labels) > 1 else np.zeros(1)
    limit = 3.5 * survey.noise + 1.5 * np.interp(labelled, labels, steps)
    return np.asarray(np.abs(plane - labelled) <= limit)
