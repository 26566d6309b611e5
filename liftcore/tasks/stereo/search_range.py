"""The range of disparities: the user's, or one that is found from the images."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.grid_inputs import MOST_LABELS
from liftcore.core.loop import warn_caller
from liftcore.tasks.stereo.corners import Numbers
from liftcore.tasks.stereo.geometry import FEWEST_MATCHES

# Of the span that was found: it is added on each side.
MARGIN = 0.1

# The least that is searched if no corners match.
USUAL_DISPARITIES = 64


def given_range(disparities: object) -> range:
    try:
        low, high = disparities  # type: ignore[misc]
    except (TypeError, ValueError):
        raise TypeError(
            f"disparities must be a pair (lowest, highest), got {disparities!r}"
        ) from None
    lowest, highest = (checks.integer("disparities", end) for end in (low, high))  # type: ignore[has-type]
    if lowest > highest:
        raise ValueError(f"disparities must be (lowest, highest), got ({lowest}, {highest})")
    if highest - lowest >= MOST_LABELS:
        raise ValueError(f"disparities ({lowest}, {highest}) are too many: {MOST_LABELS} at most")
    return range(lowest, highest + 1)


def require_matches(given: range | None, width: int) -> None:
    if given and (given[0] >= width or given[-1] <= -width):
        raise ValueError(
            f"disparities ({given[0]}, {given[-1]}) match no pixel in images {width} pixels wide"
        )


def widest_range(corners: Numbers, width: int) -> range:
    """Return what to search in a reduced pair, given the disparities of the matched corners."""
    if len(corners) < FEWEST_MATCHES:
        search = range(min(max(USUAL_DISPARITIES, width // 6), width))
        warn_caller(
            f"too few corners match to tell a range, so it is 0 to {search[-1]}: give disparities",
            UserWarning,
        )
        return search
    low, high = float(corners.min()), float(corners.max())
    # Near things are often plain or blurred, and then have no corners. Near is away from 0.
    nearer, farther = max(high - low, width / 12) / 2 + width / 25, (high - low) / 3 + width / 100
    below, above = (farther, nearer) if np.median(corners) >= 0 else (nearer, farther)
    return _within(low - below, high + above, width)


def found_range(coarse: NDArray[np.float32], factor: int, corners: Numbers, width: int) -> range:
    """`coarse` has the reduced pair's disparities, and NaN where its two views disagree."""
    from scipy import ndimage

    # A pixel counts if all its neighbours bear it out.
    steady = ndimage.morphological_gradient(np.nan_to_num(coarse, nan=1e9), 3) <= 2
    seen = np.append(factor * coarse[steady & np.isfinite(coarse)], corners)
    margin = MARGIN * float(np.ptp(seen)) + factor
    lowest, highest = float(seen.min()) - margin, float(seen.max()) + margin
    # Parallel cameras have no negative disparities, and KITTI's format cannot hold any.
    return _within(max(lowest, 0) if np.quantile(corners, 0.02) > -0.5 else lowest, highest, width)


def _within(lowest: float, highest: float, width: int) -> range:
    return range(max(math.floor(lowest), 1 - width), min(math.ceil(highest), width - 1) + 1)


def reduced_range(search: range, factor: int) -> range:
    return range(search[0] // factor, math.ceil(search[-1] / factor) + 1)
