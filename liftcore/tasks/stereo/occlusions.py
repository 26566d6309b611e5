"""Finds the pixels on which two stereo views disagree, and fills them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.tasks.images import Planes
from liftcore.tasks.stereo.cost import LEFT, Map
from liftcore.tasks.stereo.pictures import Picture


class Filled(NamedTuple):
    disparity: Map
    valid: NDArray[np.bool_]  # where it rests on a match that both views confirm
    swapped: bool  # whether the occlusions say that smaller disparities are nearer


def fill(planes: Planes, search: range, whole: Map, fine: Map, right: Map, threads: int) -> Filled:
    """Make the disparity dense.

    `whole` and `right` are the views' whole-pixel disparities, with NaN where they are masked.
    `fine` is `whole` with fractions, and with some value everywhere.
    """
    close = confirmed(whole, right, LEFT)
    if swapped := search.start < 0 and _smaller_is_nearer(planes, whole, close):
        # In a mirror, and with the sign changed, this is a pair in the usual order.
        negated = range(-search[-1], -search[0] + 1)
        maps = (-fine[:, ::-1], close[:, ::-1], -right[:, ::-1])
        dense = -_refine(planes[:3, :, ::-1], negated, *maps, threads)[:, ::-1]
    else:
        dense = _refine(planes, search, fine, close, right, threads)
    return Filled(dense, close & (np.abs(dense - whole) <= 1.5), swapped)


def seems_swapped(filled: Filled) -> bool:
    """Negative disparities may be a mere shift, but then the ground below has the highest."""
    rows = np.median(filled.disparity[::4, ::4], 1)
    third = max(len(rows) // 3, 1)
    falling = np.quantile(rows, 0.95) < 0 and np.median(rows[-third:]) < np.median(rows[:third]) - 1
    return bool(np.median(rows) < 0 and (filled.swapped or falling))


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
    cpu, refined = Cpu(threads), np.array(fine, np.float32, order="C")
    cpu.kernels("stereo/refine").launch(
        "refine_disparity",
        Picture(planes).struct(cpu),
        search.start,
        len(search),
        trusted.view(np.uint8),
        np.ascontiguousarray(right),
        refined,
    )
    return refined.clip(search[0], search[-1], out=refined)


def confirmed(own: Map, other: Map, side: int) -> NDArray[np.bool_]:
    """Tell where the other view has the same disparity at a pixel's match, to within one."""
    agreed = np.empty(own.shape, np.uint8)
    maps = map(np.ascontiguousarray, (own, other))
    Cpu(1).kernels("stereo/views").launch("compare_views", *maps, *own.shape, side, agreed)
    return agreed.view(bool)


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
