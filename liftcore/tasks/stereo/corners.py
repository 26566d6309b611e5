"""Matches some hundred corners of a pair: see csrc/stereo/corners.cpp."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Kernels
from liftcore.tasks.images import Mask, reduced

Grey = NDArray[np.float32]
Numbers = NDArray[np.float64]

GreyPair = struct_type("stereo/cost_math.hpp", "GreyPair")

# Corners are searched for in pictures of about this width.
REDUCED_WIDTH = 480

# A corner is taken from each cell of this many rows and columns.
ROWS, COLUMNS = 40, 24

# In reduced pixels, as in corners.cpp: a patch's side, and how far up and down it is looked for.
SIDE, ROW_SEARCH = 9, 3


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


def _pair(left: Grey, right: Grey) -> Struct:
    return GreyPair(left=left, right=right, height=left.shape[0], width=left.shape[1])


def _search(left: Grey, right: Grey, kernels: Kernels) -> NDArray[np.int32]:
    """Return the centres (corner, [y, x, y, x]). The last two are -1 if there is no match."""
    last, places = len(left) - SIDE - ROW_SEARCH, left.shape[1] - SIDE + 1
    if last < ROW_SEARCH or places <= SIDE:
        return np.empty((0, 4), np.int32)
    tops = np.unique(np.linspace(ROW_SEARCH, last, ROWS).astype(np.int32))
    cell = max(places // COLUMNS, SIDE // 2)
    centres = np.full((len(tops), -(-places // cell), 4), -1, np.int32)
    kernels.launch("search_corners", _pair(left, right), tops, *centres.shape[:2], cell, centres)
    return np.asarray(centres[centres[..., 0] >= 0])


def match_corners(left: Grey, right: Grey, threads: int) -> Matches:
    factor = max(round(left.shape[1] / REDUCED_WIDTH), 1)
    kernels = Cpu(threads).kernels("stereo/corners")
    centres = _search(reduced(left, factor), reduced(right, factor), kernels)
    points = centres[centres[:, 2] >= 0] * float(factor) + (factor - 1) // 2
    for pitch in sorted({1, factor // 2} - {0}, reverse=True):
        kernels.launch("refine_corners", _pair(left, right), pitch, len(points), points)
    y, x, other_y, other_x = points.T
    return Matches(y, x, x - other_x, other_y - y, len(centres))
