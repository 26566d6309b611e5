"""What matched corners tell of a pair: how far its rows are off, and its range of disparities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.stereo.corners import Matches, Numbers

FEWEST_MATCHES = 12

# In pixels. Resampling blurs, so less than this is left alone.
LEAST_OFFSET = 0.12

# A match whose offset misses the fitted one by more than this many deviations is false.
OUTLIER = 4.0

# Real pairs match a third of their corners or more, and repeated patterns give a few false ones.
MANY_CORNERS, LEAST_MATCHED, MOST_OUTSIDE = 150, 0.08, 0.02
ALIKE = 0.6


def _corner_shares(y: Numbers, x: Numbers, grid: tuple[int, ...]) -> Numbers:
    """Return (point, 4): the weights of bilinear interpolation between the image's corners."""
    down, across = y / max(grid[0] - 1, 1), x / max(grid[1] - 1, 1)
    return np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)], -1)


def _supported(matches: Matches, grid: tuple[int, ...]) -> Numbers:
    y, x, disparity = (numbers.astype(np.float32) for numbers in matches[:3])
    near = np.square(y[:, None] - y) + np.square(x[:, None] - x) < (max(grid) / 12 + 8) ** 2
    alike = np.abs(disparity[:, None] - disparity) < 1 + grid[1] / 250
    return np.asarray(matches.disparity[np.count_nonzero(near & alike, 1) > 2])


class Geometry(NamedTuple):
    offsets: Numbers  # (2, 2): how far below its row a match lies, at the right image's corners
    matches: Matches  # those that agree with them
    disparities: Numbers  # of the matches that others near them bear out

    @classmethod
    def of(cls, matches: Matches, grid: tuple[int, ...]) -> Geometry:
        if len(matches.x) < FEWEST_MATCHES:
            return cls(np.zeros((2, 2)), matches, np.empty(0))
        shares = _corner_shares(matches.y, matches.x - matches.disparity, grid)
        offsets: NDArray[Any] = np.full(4, np.median(matches.offset))
        # A weak pull between the corners holds those that no match is near.
        pull = 0.2 * (np.eye(4) - 0.25)
        for _ in range(12):
            misfit = matches.offset - shares @ offsets
            deviation = max(1.48 * float(np.median(np.abs(misfit))), 0.03)
            weighted = shares.T / (1 + (misfit / (2 * deviation)) ** 2)
            offsets = np.linalg.solve(weighted @ shares + pull, weighted @ matches.offset)
        kept = matches.where(np.abs(misfit) < min(OUTLIER * deviation + 0.3, 1 + grid[1] / 2000))
        significant = np.abs(shares @ offsets).mean() > max(
            LEAST_OFFSET, 3 * deviation / math.sqrt(len(misfit))
        )
        return cls(offsets.reshape(2, 2) * significant + 0.0, kept, _supported(kept, grid))

    def span(self, grid: tuple[int, ...]) -> float | None:
        """Return that of most disparities, over the root of the image's area."""
        if len(self.disparities) < FEWEST_MATCHES:
            return None
        return float(np.ptp(np.quantile(self.disparities, [0.02, 0.98]))) / math.sqrt(
            math.prod(grid)
        )

    def complaint(self, search: range | None, likeness: Callable[[], float]) -> str | None:
        """Say what is plainly wrong with the pair, or with a range that the user gave.

        Corners on a steep slope do not match either, but there a dense match has a high `likeness`.
        """
        found, tried = self.disparities, self.matches.tried
        if tried >= MANY_CORNERS and len(found) < LEAST_MATCHED * tried and likeness() < ALIKE:
            return (
                f"only {len(found)} of {tried} corners of left were found near their rows in "
                "right: the pair is not rectified, or does not show one scene"
            )
        if search is None or len(found) < FEWEST_MATCHES:
            return None
        outside = (found < search[0] - 2) | (found > search[-1] + 2)
        if np.count_nonzero(outside) < max(MOST_OUTSIDE * len(found), 6):
            return None
        swapped = search[0] >= 0 and np.mean(found < -1) > 0.5
        return (
            f"disparities ({search[0]}, {search[-1]}) leave out {outside.mean():.0%} of the "
            f"matched corners, which lie from {found.min():.0f} to {found.max():.0f}: "
            + ("left and right seem to be swapped" if swapped else "widen the range, or give none")
        )
