"""Checks the forward flow against the backward one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.solvers.lifting.candidates import Shorts
from liftcore.tasks.flow.frames import STEP, Frames, at_nodes, ring
from liftcore.tasks.flow.interpolation import interpolated
from liftcore.tasks.images import Mask, Planes

# The two directions confirm each other if they return to within this many pixels.
TOLERANCE = 1.5

# Pixels that each frame has and the other lacks can confirm each other by chance. So a group of
# neighbours that move alike must be large, in pixels, or else it must have enough evidence: each
# pixel adds how far the ratio of its cost to that of a match some pixels off is below chance.
LIKE, LARGE_GROUP, OFF, CHANCE, ENOUGH = 3, 4000, 4, 0.7, 25.0

# A range is too narrow if it leaves out this share of the matches, which must cost clearly less
# than those within it.
MOST_OUTSIDE, CLEARLY = 0.01, 50

# Unrelated frames confirm less than this share of their pixels, if they have this many.
CHANCE_SHARE, FEWEST_PIXELS = 0.03, 1024


class Matches(NamedTuple):
    frames: Frames
    flows: Sequence[Shorts]  # of the first frame's nodes, and of the second's

    def confirmed(self, direction: int) -> Mask:
        flow, back, step = (
            self.flows[direction],
            self.flows[1 - direction],
            self.frames.pricing.step,
        )
        height, width = self.frames.features[0].shape[:2]
        y = flow[0] + at_nodes(np.arange(height, dtype=np.int32)[:, None], step)
        x = flow[1] + at_nodes(np.arange(width, dtype=np.int32)[None], step)
        agreed = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        y, x = y.clip(0, height - 1), x.clip(0, width - 1)
        missed = flow + back.reshape(2, -1).take(y // step * back.shape[2] + x // step, 1)
        agreed &= np.square(missed, dtype=np.float32).sum(0) <= TOLERANCE**2
        own, other = self.frames.towards(direction).known
        agreed &= True if own is None else at_nodes(own, step)
        return np.asarray(agreed if other is None else agreed & other[y, x])

    def trusted(self, direction: int) -> Mask:
        from scipy.ndimage import label

        flow, frames = self.flows[direction], self.frames.towards(direction)
        confirmed = self.confirmed(direction)
        joined = np.zeros([2 * length - 1 for length in confirmed.shape], bool)
        joined[::2, ::2] = confirmed
        joined[1::2, ::2] = np.abs(np.diff(flow, axis=1)).max(0) <= LIKE
        joined[::2, 1::2] = np.abs(np.diff(flow, axis=2)).max(0) <= LIKE
        groups = label(joined)[0][::2, ::2]
        offsets = np.array(ring(OFF), np.int16)[..., None, None]
        rivals = np.min([frames.costs(flow + offset) for offset in offsets], 0)
        evidence = np.maximum(CHANCE - frames.costs(flow) / (rivals + np.float32(1)), 0) / ENOUGH
        area = frames.pricing.step**2
        evidence += 1 / min(LARGE_GROUP, area * groups.size / 20)
        totals = area * np.bincount(groups.ravel(), evidence.ravel())
        return np.asarray(confirmed & (totals[groups] >= 1))

    def filled(self, direction: int, planes: Planes) -> Planes:
        """For the wide search's nodes."""
        assert self.frames.pricing.step == STEP
        return interpolated(self.flows[direction], self.trusted(direction), planes, 1)


def warn_if_cut_off(limited: Matches, free: Matches, first: Planes) -> None:
    """`free` was found without the user's range. A repeated pattern may match as well within it."""
    from scipy.ndimage import binary_opening

    frames, flow = limited.frames, free.flows[0]
    outside = free.trusted(0) & (np.abs(flow - frames.whole(flow)).max(0) > 1)
    within = frames.costs(frames.whole(limited.filled(0, first)))
    outside &= (frames.costs(flow) + CLEARLY < CHANCE * within) & (within != frames.pricing.unseen)
    # Descriptors differ along the frame's border, whatever the motion.
    if binary_opening(outside, np.ones((4, 4))).mean() >= MOST_OUTSIDE:
        y, x = np.quantile(np.abs(flow[:, outside]), 0.95, 1)
        warn_caller(
            f"max_motion cuts off the motion of {outside.mean():.0%} of the picture, which reaches "
            f"{x:.0f} pixels along x and {y:.0f} along y: raise it",
            UserWarning,
        )


def share_a_scene(hidden: Mask, blank: Mask, known: Mask | None) -> bool:
    """Tell whether more pixels match than would by chance, and warn if not."""
    shown = hidden[~blank if known is None else ~blank & known]
    if shown.size < FEWEST_PIXELS or (matched := 1 - shown.mean()) >= CHANCE_SHARE:
        return True
    warn_caller(
        f"only {matched:.1%} of first was found in second, so the flow is set to rest: the frames "
        "do not show one scene, as at a cut, or the motion is beyond max_motion",
        UserWarning,
    )
    return False
