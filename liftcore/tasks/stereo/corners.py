"""Matches some hundred corners of a pair, with no assumption about their disparities.

They are found by correlation in reduced images, along their own rows and a few beside them, and
then refined to a fraction of a pixel in both directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from liftcore.tasks.images import Mask, reduced

Grey = NDArray[np.float32]
Numbers = NDArray[np.float64]

REDUCED_WIDTH = 480

# A corner is taken from each cell of this many rows and columns.
ROWS, COLUMNS = 40, 24

# In reduced pixels: a patch's radius, and how many rows up and down it is looked for.
RADIUS, ROW_SEARCH = 4, 3

# Of a patch's gradients along their weaker direction, in squared grey levels.
LEAST_STRENGTH = 1.0

# A match correlates at least this well, and misses 1 by at most this share of what its rival does.
LEAST_CORRELATION, RIVAL_SHARE = 0.8, 0.6

NEWTON_STEPS = 4


class Matches(NamedTuple):
    """left[y, x] is right[y + offset, x - disparity]."""

    y: Numbers
    x: Numbers
    disparity: Numbers
    offset: Numbers
    tried: int  # the corners that were looked for

    def where(self, kept: NDArray[np.bool_]) -> Matches:
        return Matches(
            self.y[kept], self.x[kept], self.disparity[kept], self.offset[kept], self.tried
        )

    def in_right(self, grid: tuple[int, ...]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        y, x = np.rint([self.y + self.offset, self.x - self.disparity]).astype(np.intp)
        return y.clip(0, grid[0] - 1), x.clip(0, grid[1] - 1)

    def within(self, left: Mask | None, right: Mask | None) -> Matches:
        """A masked area is plain, so few of the corners that were tried lie there."""
        kept = np.ones(len(self.x), bool)
        if left is not None:
            kept &= left[self.y.astype(int), self.x.astype(int)]
        if right is not None:
            kept &= right[self.in_right(right.shape)]
        return self.where(kept)


def _corners_of(band: Grey) -> NDArray[np.intp]:
    """Return the first columns of the best patches in a band that is one patch high."""
    dy, dx = np.gradient(band)
    window = np.ones(len(band)) / len(band) ** 2
    xx, xy, yy = (
        np.convolve((a * b).sum(0), window, "valid") for a, b in [(dx, dx), (dx, dy), (dy, dy)]
    )
    strength = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    cell = max(len(strength) // COLUMNS, RADIUS)
    cells = np.pad(strength, (0, -len(strength) % cell)).reshape(-1, cell)
    best = cells.argmax(1) + cell * np.arange(len(cells))
    return np.asarray(best[cells.max(1) > LEAST_STRENGTH])


def _standardised(patches: NDArray[np.floating]) -> NDArray[np.floating]:
    centred = patches - patches.mean(-1, keepdims=True)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-3))


def _search(left: Grey, right: Grey) -> tuple[NDArray[np.intp], int]:
    """Return the centres (y, x, y, x) of the patches that match in both images, as columns."""
    from scipy import ndimage

    side, found, tried = 2 * RADIUS + 1, [np.empty((4, 0), np.intp)], 0
    last = len(left) - side - ROW_SEARCH
    if last < ROW_SEARCH or left.shape[1] < 2 * side:
        return found[0], 0
    mean, square = (ndimage.uniform_filter(right.astype(float) ** n, side) for n in (1, 2))
    norms = side * np.sqrt(np.maximum(square - mean**2, 1e-2))[RADIUS:-RADIUS, RADIUS:-RADIUS]
    own, other = (sliding_window_view(image, (side, side)) for image in (left, right))
    for top in np.unique(np.linspace(ROW_SEARCH, last, ROWS).astype(int)):
        columns, rows = (
            _corners_of(left[top : top + side]),
            slice(top - ROW_SEARCH, top + ROW_SEARCH + 1),
        )
        patches = _standardised(own[top, columns].reshape(-1, side**2))
        scores = (patches @ other[rows].reshape(-1, side**2).T).reshape(-1, *norms[rows].shape)
        scores /= norms[rows].astype(np.float32)
        along = scores.max(1)
        seen_at, best = along.argmax(1), along.max(1)
        apart = np.abs(np.arange(along.shape[1]) - seen_at[:, None]) > 2
        rival = along.max(1, where=apart, initial=0)
        clear = (best > LEAST_CORRELATION) & (1 - best < RIVAL_SHARE * (1 - rival))
        row = rows.start + scores[np.arange(len(scores)), :, seen_at].argmax(1)
        found.append(
            np.array([np.full_like(columns, top), columns, row, seen_at])[:, clear] + RADIUS
        )
        tried += len(columns)
    return np.hstack(found), tried


def _refined(left: Grey, right: Grey, own: Numbers, other: Numbers, pitch: int) -> Numbers:
    """Move the points (y or x, point) in `right` by the steps of Lucas and Kanade."""
    from scipy.ndimage import map_coordinates

    def patches(image: Grey, centres: Numbers, radius: int) -> NDArray[np.floating]:
        offsets = pitch * (np.indices((2 * radius + 1,) * 2) - radius)
        at = centres[..., None, None] + offsets[:, None]
        return np.asarray(map_coordinates(image, at, order=1, mode="nearest"))

    wide, size = patches(left, own, RADIUS + 1), (2 * RADIUS + 1) ** 2
    wanted = wide[:, 1:-1, 1:-1].reshape(-1, size)
    slopes = np.stack(
        [s[:, 1:-1, 1:-1].reshape(-1, size) for s in np.gradient(wide, pitch, axis=(1, 2))], 1
    )
    slopes -= slopes.mean(-1, keepdims=True)
    slopes /= np.sqrt(size) * np.maximum(wanted.std(1), 1e-3)[:, None, None]
    steps = np.linalg.solve(slopes @ slopes.swapaxes(1, 2) + 1e-6 * np.eye(2), slopes)
    for _ in range(NEWTON_STEPS):
        misfit = _standardised(wanted) - _standardised(
            patches(right, other, RADIUS).reshape(-1, size)
        )
        other = other + np.einsum("pas,ps->ap", steps, misfit).clip(-pitch, pitch)
    return other


def match_corners(left: Grey, right: Grey) -> Matches:
    factor = max(round(left.shape[1] / REDUCED_WIDTH), 1)
    centres, tried = _search(reduced(left, factor), reduced(right, factor))
    own, other = (centres * factor + (factor - 1) // 2).astype(float).reshape(2, 2, -1)
    for pitch in sorted({1, factor // 2} - {0}, reverse=True) if centres.size else ():
        other = _refined(left, right, own, other, pitch)
    return Matches(own[0], own[1], own[1] - other[1], other[0] - own[0], tried)
