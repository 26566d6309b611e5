"""Warns of the segmentations that minimise their energy, and still are not what was meant."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import warn_caller
from liftcore.tasks.segment.classes import Sample


@dataclass(frozen=True)
class _Settings:
    # Pixels. A smaller patch of a class is a speck, which the regulariser is there to remove.
    least_structure: int = 100
    # A class is lost if it keeps less than this share of its structures.
    kept_share: float = 0.5
    # Pixels. The light is fitted to about so many.
    most_fitted: int = 10_000
    # Pixels. Fewer cannot tell the light from the classes.
    fewest_fitted: int = 400
    # Percent. The light's span leaves this much out at either end, where a parabola overshoots.
    fringe: float = 5.0


SETTINGS = _Settings()


def warn_if_class_lost(maps: NDArray[Any], solution: NDArray[Any], free: NDArray[np.bool_]) -> None:
    """`maps` are the probabilities, and `free` the pixels that no mask or mark decides."""
    from scipy import ndimage

    likeliest = maps[..., 0] > 0.5 if maps.shape[-1] == 1 else maps.argmax(-1)
    before, after = (np.bincount(each[free], minlength=256) for each in (likeliest, solution))
    shrunk = (after < SETTINGS.kept_share * before) & (before >= SETTINGS.least_structure)
    for index in np.flatnonzero(shrunk):
        own = free & (likeliest == index)
        parts = ndimage.label(own, np.ones((3,) * own.ndim))[0][own]
        # Specks too join up where they are dense, but then a class has many small parts as well.
        large = np.bincount(parts)[parts] >= SETTINGS.least_structure
        kept = np.mean(solution[own] == index)
        if large.mean() > SETTINGS.kept_share > kept:
            warn_caller(
                f"class {index} keeps only {kept:.0%} of the pixels where it is the likeliest, as "
                "happens to thin structures: lower weight",
                UserWarning,
            )


def warn_if_light_uneven(pixels: NDArray[Any], sample: Sample, solution: NDArray[Any]) -> None:
    """Fit a quadric plus a level for each class, and warn if the quadric varies more."""
    axes = max(sum(length > 1 for length in solution.shape), 1)
    step = math.ceil((solution.size / SETTINGS.most_fitted) ** (1 / axes))
    some = (slice(None, None, step),) * solution.ndim
    inside = (labels := solution[some]) >= 0
    present = np.unique(labels[inside])
    if len(present) < 2 or inside.sum() < SETTINGS.fewest_fitted:
        return
    places = [at / length - 0.5 for at, length in zip(inside.nonzero(), inside.shape, strict=True)]
    squares = (a * b for a, b in itertools.combinations_with_replacement(places, 2))
    terms = np.array([*places, *squares])
    values, members = sample.clipped(pixels[some][inside]), np.searchsorted(present, labels[inside])

    def class_means(rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray([np.bincount(members, row) for row in rows] / np.bincount(members))

    within = terms - class_means(terms)[:, members]
    light = np.linalg.lstsq(within @ within.T, within @ values, rcond=1e-6)[0].T @ terms
    low, high = np.percentile(light, [SETTINGS.fringe, 100 - SETTINGS.fringe], 1)
    if np.linalg.norm(high - low) > np.linalg.norm(np.ptp(class_means(values.T - light), 1)):
        warn_caller(
            "the lighting is uneven, and varies more than the classes differ: divide image by its "
            "background first",
            UserWarning,
        )
