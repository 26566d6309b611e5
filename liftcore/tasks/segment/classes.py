"""Estimates the classes of a segmentation: their intensities or colours, by k-means."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.loop import warn_caller
from liftcore.tasks import fields, scales
from liftcore.tasks.noise import white_deviation

Points = NDArray[np.float64]

MOST_POINTS = 8000
STARTS = 4

# Noise is averaged down to this share of the distance between two classes. More would push the
# means apart.
TOLERATED_NOISE = 0.15

# Of that distance: classes that vary less, beyond their noise, count as flat.
FLAT = 0.1


def _distances(points: Points, centres: Points) -> Points:
    return np.asarray(np.square(points[:, None] - centres).sum(-1))


def _k_means(points: Points, centres: Points, fixed: NDArray[np.bool_], seed: int) -> Points:
    """Lloyd's iteration from a k-means++ start."""
    rng, placed, centres = np.random.default_rng(seed), fixed.copy(), centres.copy()
    for index in np.flatnonzero(~fixed):
        odds = _distances(points, centres[placed]).min(1) if placed.any() else np.zeros(1)
        centres[index] = rng.choice(points, p=odds / odds.sum() if odds.any() else None)
        placed[index] = True
    for _ in range(30):
        nearest = (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)
        counts = np.bincount(nearest, minlength=len(centres))
        moving = ~fixed & (counts > 0)
        sums = np.transpose([np.bincount(nearest, channel, len(centres)) for channel in points.T])
        before, centres[moving] = centres.copy(), sums[moving] / counts[moving, None]
        if np.abs(before - centres).max() < 1e-4:
            break
    return centres


def least_distance(centres: Points) -> float:
    """Between two classes that differ; 0 if none do."""
    distances = np.sqrt(_distances(centres, centres))
    return float(distances[distances > 0].min()) if distances.any() else 0.0


def _without_fills(
    image: NDArray[Any], mask: NDArray[np.bool_] | None, spans: float
) -> NDArray[np.bool_] | None:
    """A no-data fill must not set the scale, the spread or the classes."""
    plane = image[..., 0]
    some = grid_inputs.sample(plane) if mask is None else plane[mask]
    usual = scales.usual_range(some)
    if not usual.excludes(some, spans).any():
        return mask
    fills = scales.fills(plane, usual, spans) & (image == image[..., :1]).all(-1)
    return mask if not fills.any() else ~fills if mask is None else mask & ~fills


class Sample:
    """Small patches from all over an image, on a scale on which squares cannot overflow."""

    def __init__(
        self,
        image: NDArray[Any],
        mask: NDArray[np.bool_] | None,
        fill_spans: float = scales.FILL_SPANS,
    ) -> None:
        self._image, self._grid, self._given_mask = image, image.shape[:-1], mask
        self._take(_without_fills(image, mask, fill_spans))

    def _take(self, mask: NDArray[np.bool_] | None) -> None:
        image, self._mask = self._image, mask
        rng, pixels = np.random.default_rng(0), math.prod(self._grid)
        population = pixels if mask is None else int(mask.sum())
        chosen = np.sort(rng.choice(population, min(population, MOST_POINTS), replace=False))
        chosen = chosen if mask is None else np.flatnonzero(mask)[chosen]
        self._places = np.unravel_index(chosen, self._grid)
        self.range = self._usual_range()
        own = image[self._places].astype(np.float64).clip(*self.range)
        self.origin, self.scale = own[0], float(np.abs(own - own[0]).max()) or 1.0
        block = fields.central_block(self._grid, mask)
        near = self.clipped(image[block])
        if mask is not None:
            near[~mask[block]] = np.nan
        self.noise = math.hypot(*map(white_deviation, np.moveaxis(near, -1, 0)))

    def _patch(self, radius: int) -> Iterator[tuple[Any, tuple[NDArray[Any], ...], NDArray[Any]]]:
        """Yield each offset in a patch, where it leads from all places, and if that is inside."""
        extents = [min(radius, length - 1) for length in self._grid]
        for offset in itertools.product(*(range(-extent, extent + 1) for extent in extents)):
            moves = zip(self._places, offset, self._grid, strict=True)
            at = tuple((place + by).clip(0, n - 1) for place, by, n in moves)
            yield offset, at, np.ones(1, bool) if self._mask is None else self._mask[at]

    def _usual_range(self) -> tuple[Points, Points]:
        """Return each channel's limits, which only isolated outliers such as hot pixels exceed."""
        own = self._image[self._places]
        near = [np.where(inside[:, None], self._image[at], own) for _, at, inside in self._patch(1)]
        medians = np.sort(near, axis=0)[len(near) // 2].astype(np.float64)
        low, high = medians.min(0), medians.max(0)
        margin = np.where(high > low, high - low, np.inf)
        return low - margin, high + margin

    def clipped(self, values: NDArray[Any]) -> Points:
        """As `scaled`, for estimates that outliers must not move."""
        return self.scaled(np.clip(values, *self.range))

    def scaled(self, values: NDArray[Any]) -> Points:
        with np.errstate(invalid="ignore"):
            return np.asarray((values - self.origin) / self.scale)

    def points(self, radius: int) -> tuple[Points, Points]:
        """Return the mean of each patch, and how steeply the image slopes across it."""
        total, count = np.zeros((len(self._places[0]), self._image.shape[-1])), np.zeros(1)
        moments = np.zeros((len(self._grid), *total.shape))
        for offset, at, inside in self._patch(radius):
            values = np.where(inside[:, None], self.clipped(self._image[at]), 0)
            total, count = total + values, count + inside
            moments += np.multiply.outer(offset, values)
        return total / count[:, None], np.square(moments).sum((0, 2))

    def estimate(self, centres: Points) -> Points:
        """Fill in the classes that are NaN."""
        fixed, radius, asked = ~np.isnan(centres[:, 0]), 0, centres
        axes = len(long_axes(self._grid))
        while not fixed.all():
            points, slopes = self.points(radius)
            tries = [_k_means(points, centres, fixed, seed) for seed in range(STARTS)]
            centres = min(tries, key=lambda found: _distances(points, found).min(1).sum())
            left = self.noise / math.sqrt(centres.shape[1] * (2 * radius + 1) ** axes)
            if left <= TOLERATED_NOISE * least_distance(centres) or radius == (8, 4, 2)[axes - 1]:
                # Splitting pure noise in two puts the means 1.6 deviations apart.
                unclear = 0 < least_distance(centres) < 2 * left
                if unclear and self._mask is not self._given_mask:  # the fill is a class after all
                    values = self.origin + self.scale * asked
                    self._take(self._given_mask)
                    return self.estimate(self.scaled(values))
                if unclear:
                    warn_caller(
                        "found no classes that stand out of the noise, as happens with a very "
                        "small object: give classes or scribbles",
                        UserWarning,
                    )
                # Patches across an edge would pull the classes together.
                nearest = _distances(points, centres).argmin(1)
                for index in np.intersect1d(np.flatnonzero(~fixed), nearest):
                    flat = slopes <= np.median(slopes[nearest == index])
                    centres[index] = np.median(points[flat & (nearest == index)], axis=0)
                break
            radius = max(2 * radius, 1)
        return centres

    def spread(self, centres: Points) -> float:
        """Return the typical distance of a channel from its class: noise, and texture too."""
        texture = np.sqrt(_distances(self.points(0)[0], centres).min(1).mean())
        return max(self.noise, float(texture)) / math.sqrt(centres.shape[1])

    def has_flat(self, centres: Points) -> bool:
        """Tell whether each class is its centre and noise, away from its boundaries."""
        points, slopes = self.points(1)
        squared, noise = (
            _distances(points, centres),
            self.noise / 3 ** (len(long_axes(self._grid)) / 2),
        )
        nearest, most = squared.argmin(1), math.hypot(2 * noise, FLAT * least_distance(centres))
        for index in np.unique(nearest):
            own = nearest == index
            level = own & (slopes <= np.median(slopes[own]))
            if np.quantile(squared[level, index], 0.8) > most**2:
                return False
        return True
