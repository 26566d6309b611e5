"""Evens out the frames' exposure. A change of focus spreads light, but keeps its local mean."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks import images
from liftcore.tasks.focus.alignment import Transform, warped

BLOCKS_ACROSS = 12

# A gain counts if it is above this share, and so many times the error of its estimate.
LEAST_CHANGE, SIGNIFICANT = 0.005, 4.0


def _block_means(frame: NDArray[Any], move: Transform) -> NDArray[np.float32]:
    """Return (channel, block), in the middle frame's view."""
    fine = max(min(frame.shape[:2]) // (8 * BLOCKS_ACROSS), 1)
    planes = images.reduced(np.moveaxis(frame, 2, 0), fine)
    scaled = np.diag([1 / fine, 1 / fine, 1]) @ move @ np.diag([fine, fine, 1])
    planes = np.array([warped(plane.astype(np.float32), scaled) for plane in planes])
    blocks = images.reduced(planes, max(min(planes.shape[1:]) // BLOCKS_ACROSS, 1))
    return blocks.reshape(len(blocks), -1)


def _log_ratio(means: NDArray[np.float32], reference: NDArray[np.float32]) -> float:
    # Blocks that are the same in both frames are clipped or filled, if any others differ.
    lit = (means > 0) & (reference > 0) & np.isfinite(means + reference)
    if lit.sum() < 0.8 * np.count_nonzero(np.nan_to_num(means * reference)):
        return 0.0  # these values are not amounts of light
    lit &= means != reference
    if lit.sum() < BLOCKS_ACROSS:
        return 0.0
    logs = np.log(means[lit].astype(np.float64) / reference[lit])
    middle = float(np.median(logs))
    error = 2 * float(np.median(np.abs(logs - middle))) / np.sqrt(len(logs))
    return middle if abs(middle) > max(LEAST_CHANGE, SIGNIFICANT * error) else 0.0


def gains(frames: list[NDArray[Any]], moves: list[Transform]) -> NDArray[np.float64]:
    """Return (frame, channel): the factors that make each frame as bright as the middle one."""
    with np.errstate(over="ignore", invalid="ignore"):  # a fill beyond float32 leaves its block out
        means = [_block_means(*pair) for pair in zip(frames, moves, strict=True)]
        middle = means[len(means) // 2]
        return np.exp([[-_log_ratio(*two) for two in zip(m, middle, strict=True)] for m in means])
