"""The cost of classes that each have one intensity or colour."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.job import Job
from liftcore.tasks.segment.classes import Points, Sample, least_distance

# The best weights on noisy blobs, for one to three axes.
EDGE_WEIGHTS = (2.5, 1.0, 0.6)

FARTHEST = 1e3  # from a class, on the sample's scale
SLAB_PIXELS = 2**16

# Of the distance between two classes: beyond this, one colour does not describe a class.
WIDEST_SPREAD = 0.35

FEWEST_REPEATS, MOST_PIXELS = 4, 100_000


def class_means(
    sample: Sample, given: Points, pixels: NDArray[Any], marks: NDArray[Any] | None
) -> Points:
    """Fill in the rows of `given` that are NaN, on the sample's scale."""
    centres = sample.scaled(given)
    if marks is not None and np.isnan(given).all():
        for index in np.unique(marks[marks >= 0]).astype(int):
            centres[index] = sample.clipped(pixels[marks == index]).mean(0)
    free = np.isnan(centres).any(1)
    centres = sample.estimate(centres)
    centres[free] = centres[free][np.argsort(centres[free].sum(1))]
    return centres


def _repeats(sample: Sample, centres: Points, pixels: NDArray[Any], marks: NDArray[Any]) -> bool:
    """Tell whether some class is mostly unmarked parts of about the size of its marked ones."""
    from scipy import ndimage

    some = (
        slice(None, None, math.ceil((marks.size / MOST_PIXELS) ** (1 / marks.ndim))),
    ) * marks.ndim
    nearest = (np.square(centres).sum(1) - 2 * sample.clipped(pixels[some]) @ centres.T).argmin(-1)
    for index in range(len(centres)):
        parts = ndimage.label(nearest == index)[0].ravel()
        sizes, marked = (
            np.bincount(parts)[1:],
            np.bincount(parts, marks[some].ravel() == index)[1:] > 0,
        )
        if marked.any():
            usual = sizes[marked].max()
            alike = sizes[~marked & (sizes > usual / 4) & (sizes < usual * 4)]
            if len(alike) >= FEWEST_REPEATS and alike.sum() > sizes.sum() / 2:
                return True
    return False


def means_suffice(
    sample: Sample, centres: Points, pixels: NDArray[Any], marks: NDArray[Any] | None
) -> bool:
    """They do for flat classes. For many like objects, such as cells, they also find the unmarked
    ones, which mixtures would leave out."""
    spread = sample.spread(centres) * math.sqrt(centres.shape[1])
    if spread > 1.2 * sample.noise + WIDEST_SPREAD * least_distance(centres):
        return False
    return marks is None or sample.has_flat(centres) or _repeats(sample, centres, pixels, marks)


def spread_of(sample: Sample, centres: Points) -> float:
    return max(sample.spread(centres), 1e-3 * least_distance(centres)) or 1.0


def distance_cost(
    sample: Sample, pixels: NDArray[Any], centres: Points, job: Job
) -> NDArray[np.float32]:
    unit = 2 * spread_of(sample, centres) * (least_distance(centres) or 1.0)
    cost = np.empty((*pixels.shape[:-1], len(centres)), np.float32)
    height = max(SLAB_PIXELS // math.prod(pixels.shape[1:]), 1)

    def fill(number: int) -> None:
        slab = slice(number * height, (number + 1) * height)
        # Beyond this, float32 could not tell which class is the nearer one.
        values = sample.scaled(pixels[slab]).clip(
            centres.min() - FARTHEST, centres.max() + FARTHEST
        )
        for index, centre in enumerate(centres):
            with np.errstate(over="ignore", invalid="ignore"):
                offset = values - centre
                squared = np.einsum("...c,...c->...", offset, offset)
                np.minimum(squared / unit, 1e30, out=cost[slab, ..., index])

    job.in_parallel(fill, math.ceil(len(pixels) / height))
    return cost
