"""The range of an image's values, without those that measure nothing: hot pixels and no-data fills.

Every task that derives a scale or a threshold from an image takes it from here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SAMPLE_VALUES = 2**16

# Up to this share of the values at each end may be strays. Any one value counts a quarter of it at
# most, however often it occurs, so that a fill is a stray too.
TAIL = 0.02

# Strays lie beyond a gap of so many times the range of the rest. A fill needs less.
GAP, FILL_GAP = 2.0, 0.3

# A fill that is this many ranges away would swamp an energy, and take the digits of float32.
FILL_SPANS = 3.0

# An image with fewer distinct values is a drawing, and all of them are meant.
FEWEST_LEVELS = 16


class Range(NamedTuple):
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def excludes(self, values: NDArray[Any], spans: float = 0) -> NDArray[np.bool_]:
        """True where a value lies more than this many spans outside."""
        margin = spans * self.span
        return np.asarray((values < self.low - margin) | (values > self.high + margin))


def _last_usual(
    levels: NDArray[np.float64], counts: NDArray[Any], start: float, total: int
) -> float:
    """`levels` rise from the end of the central values, which begin at `start`."""
    gaps, ranges = np.diff(levels), levels[:-1] - start
    is_fill = counts[1:] > TAIL * total
    is_fill &= counts[::-1].cumsum()[::-1][1:] - counts[1:] < TAIL * total  # the last large one
    breaks = gaps > np.where(is_fill, FILL_GAP, GAP) * ranges
    return float(levels[breaks.argmax() if breaks.any() else -1])


def usual_range(values: NDArray[Any]) -> Range:
    """It is the plain range unless some values lie far from all others. NaN is left out."""
    flat = values.reshape(-1)
    sample = flat[:: flat.size // SAMPLE_VALUES | 1]
    levels, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if len(levels) < FEWEST_LEVELS and sample.size < flat.size:
        levels, counts = np.unique(flat[np.isfinite(flat)], return_counts=True)
    if len(levels) < FEWEST_LEVELS:
        return Range(float(levels[0]), float(levels[-1])) if len(levels) else Range(0.0, 0.0)
    weights = np.minimum(counts, max(TAIL / 4 * (counts.sum() - counts.max()), 1)).cumsum()
    first, last = np.searchsorted(weights, [TAIL * weights[-1], (1 - TAIL) * weights[-1]], "right")
    low, high = levels[max(first, 1)], levels[min(last, len(levels) - 2)]
    ends = []
    for sign, start, tail in (1, low, flat[flat >= high]), (-1, high, flat[flat <= low]):
        beyond = np.unique(sign * tail[np.isfinite(tail)].astype(np.float64), return_counts=True)
        ends.append(sign * _last_usual(*beyond, sign * float(start), flat.size))
    return Range(ends[1], ends[0])


def usual_values(values: NDArray[Any]) -> NDArray[Any]:
    """Return those within the usual range, as a list."""
    low, high = usual_range(values)
    return np.asarray(values[(values >= low) & (values <= high)])


def blank(values: NDArray[Any]) -> NDArray[np.bool_]:
    """True in areas of one exact value, such as a mask, a fill or clipped highlights."""
    from scipy import ndimage

    same = np.ones(values.shape, bool)
    for axis in range(values.ndim):
        along, out = np.moveaxis(values, axis, 0), np.moveaxis(same, axis, 0)
        equal = along[1:] == along[:-1]
        out[1:] &= equal
        out[:-1] &= equal
    if same.any():
        same = ndimage.minimum_filter(same, 3)
        same = ndimage.maximum_filter(same, 5)
    return same


def fills(plane: NDArray[Any], usual: Range, spans: float = FILL_SPANS) -> NDArray[np.bool_]:
    """True at a no-data fill: one value, far from the usual ones, that covers an area."""
    far = usual.excludes(plane, spans) & (usual.span > 0)
    return np.isin(plane, np.unique(plane[far & blank(plane)])) if far.any() else far


def spikes(plane: NDArray[np.float64], usual: Range, spans: float) -> NDArray[np.bool_]:
    """True where a value is so many ranges away and stands alone. A star lifts its neighbours."""
    found = usual.excludes(plane, spans) & (usual.span > 0)
    if len((places := np.nonzero(found))[0]):
        around, size = np.pad(plane, 1, constant_values=np.nan), 3**plane.ndim
        near = np.lib.stride_tricks.sliding_window_view(around, (3,) * plane.ndim)[places]
        heights = np.abs(near.reshape(-1, size) - (usual.low + usual.span / 2)) - usual.span / 2
        found[places] = np.sum(heights > 0.02 * heights[:, size // 2, None], 1) <= size // 3
    return found
