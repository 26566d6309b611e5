"""Finds the patterns that repeat along the rows, such as fences, on the reduced pair.

Several disparities match such a pattern. Which one wins then hangs on how near each is to a whole
pixel, and both views agree on it all the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.runtime.cpu import Cpu
from liftcore.tasks.images import Mask, enlarged
from liftcore.tasks.stereo.cost import View


@dataclass(frozen=True)
class _Settings:
    # Reduced pixels. The costs are averaged over blocks of this side, which holds a slat or two.
    block: int = 8
    # Rows. Every so many of a block are priced, which is enough and quicker.
    row_step: int = 4
    # Units of a cost of 1. A shallower valley is noise in a plain area.
    least_depth: float = 0.5
    # A second valley is a rival if it has this share of the deepest one's depth.
    rival_share: float = 0.6
    # Blocks. A pattern holds a square of this side, and the ends of a smaller one decide it.
    least_side: int = 4
    # Of the picture. A pattern this large draws a warning.
    warned_share: float = 0.05


SETTINGS = _Settings()


class Repeats(NamedTuple):
    """The blocks that lie in a pattern, and their side in pixels of the full pair."""

    blocks: Mask
    side: int

    @classmethod
    def of(cls, view: View, factor: int, threads: int) -> Repeats:
        from scipy.ndimage import binary_opening

        block, step, (height, width, labels) = SETTINGS.block, SETTINGS.row_step, view.shape
        rows, columns, cpu = height // block, width // block, Cpu(threads)
        if min(rows, columns) < SETTINGS.least_side:
            return cls(np.zeros((1, 1), bool), 1)
        curves = np.empty((rows, columns, labels), np.float32)
        for row in range(rows):
            costs = view.rows(cpu, row * block, (row + 1) * block)[::step, : columns * block]
            curves[row] = costs.reshape(-1, columns, block, labels).sum((0, 2), np.uint16)
        curves /= view.units * block * block / step
        # A valley's depth counts from the highest cost between it and the deepest one.
        after = np.arange(labels) >= curves.argmin(-1)[..., None]
        rims = np.where(
            after,
            np.maximum.accumulate(curves * after, -1),
            np.maximum.accumulate((curves * ~after)[..., ::-1], -1)[..., ::-1],
        )
        depths, deepest = rims - curves, rims - curves.min(-1, keepdims=True)
        rivals = (depths > SETTINGS.least_depth) & (depths > SETTINGS.rival_share * deepest)
        blocks = binary_opening(rivals.any(-1), np.ones((SETTINGS.least_side,) * 2))
        if blocks.mean() >= SETTINGS.warned_share:
            warn_caller(
                f"a pattern repeats along the rows in {blocks.mean():.0%} of left, so its "
                "disparity is a guess: give disparities that span less than its period",
                UserWarning,
            )
        return cls(blocks, factor * block)

    def pixels(self, factor: int, grid: tuple[int, ...]) -> Mask:
        """Return them for a pair that is reduced by `factor`."""
        if not self.blocks.any():
            return np.zeros(grid, bool)
        return enlarged(self.blocks, self.side / factor, grid)
