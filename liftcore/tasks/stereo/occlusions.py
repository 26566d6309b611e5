"""Finds the pixels on which two stereo views disagree, and fills them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.images import Planes
from liftcore.tasks.stereo import cpu

Map = NDArray[np.float64]


def fill(
    planes: Planes, search: range, whole: Map, fine: Map, right: Map, threads: int
) -> tuple[Map, NDArray[np.bool_]]:
    """Return the dense disparity, and where it rests on a match that both views confirm.

    `whole` and `right` are the views' whole-pixel disparities; `fine` is `whole` with fractions.
    """
    disagreement = _disagreement(whole, right)
    agreed, close = disagreement == 0, disagreement <= 1
    if search.start < 0 and _smaller_is_nearer(planes, whole, close):
        # In a mirror, and with the sign changed, this is a pair in the usual order.
        negated = range(-search[-1], -search[0] + 1)
        maps = (-fine[:, ::-1], agreed[:, ::-1], -right[:, ::-1])
        dense = -_refine(planes[..., ::-1], negated, *maps, threads)[:, ::-1]
    else:
        dense = _refine(planes, search, fine, agreed, right, threads)
    return dense, close & (np.abs(dense - whole) <= 1.5)


def _refine(
    planes: Planes,
    search: range,
    fine: Map,
    agreed: NDArray[np.bool_],
    right: Map,
    threads: int,
) -> Map:
    # The matching window spreads a foreground into the hole on its left, so the first pixel after
    # a hole is not trusted either.
    trusted = agreed.copy()
    trusted[:, 3:] &= agreed[:, 2:-1] | agreed[:, 1:-2] | agreed[:, :-3]
    return cpu.refine(planes, search, fine, trusted, right.astype(np.int32), threads)


def _disagreement(left: Map, right: Map) -> Map:
    """Return how far the right view's disparity is from each pixel's; infinite out of its view."""
    width = left.shape[1]
    seen_at = np.arange(width) - left.astype(np.intp)
    difference = np.abs(np.take_along_axis(right, seen_at.clip(0, width - 1), 1) - left)
    return np.where((seen_at >= 0) & (seen_at < width), difference, np.inf)


def _smaller_is_nearer(planes: Planes, disparity: Map, matched: NDArray[np.bool_]) -> bool:
    """Tell a pair with its cameras swapped from one that is merely shifted.

    Both have negative disparities, and holes where the disparity rises along a row. A hole has the
    colour of the background, which lies to its left unless the cameras are swapped.
    """
    rows, columns = np.nonzero(matched)
    before = np.flatnonzero((np.diff(rows) == 0) & (np.diff(columns) > 3))
    y, start, end = rows[before], columns[before], columns[before + 1]
    rises = disparity[y, end] - disparity[y, start] >= 2
    middle = planes[:, y, (start + end) // 2]
    last = disparity.shape[1] - 1
    to_left, to_right = (
        np.abs(planes[:, y, x.clip(0, last)] - middle).sum(0) for x in (start - 2, end + 2)
    )
    return bool(np.sign(to_left - to_right)[rises].sum() > 0)
