"""Notices a pattern on the sensor, which is the same in both frames and holds the flow at rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.tasks.images import Mask, Planes, reduced, window_means


@dataclass(frozen=True)
class _Settings:
    # Pixels. A shorter flow is at rest.
    rest: float = 0.5
    # Of the frame. A smaller area at rest is not looked into.
    least_share: float = 0.05
    # Pixels. Fewer at rest would fit some shift by chance.
    fewest: int = 2000
    # Pixels. The frames are averaged over blocks of this side, which is quicker.
    block: int = 2
    # Blocks. The scene is what the narrow window keeps and the wide one loses.
    windows: tuple[int, int] = (3, 11)
    # Of the variance. Areas that differ by less are at rest indeed.
    still: float = 0.05
    # Of the squared difference. A scene that moves as a whole reaches a half.
    least_asymmetry: float = 0.25
    # Of its deviation over all shifts. Chance reaches about 4.5.
    significance: float = 7.0
    # Of the wide window. Where less of it is at rest, it sees an object move nearby.
    interior: float = 0.8


SETTINGS = _Settings()


def warn_if_held(greys: Sequence[Planes], flow: Planes, matched: Mask) -> None:
    """Warn if the coarse structure has moved where the flow is at rest."""
    from scipy import fft

    resting = matched & (np.abs(flow).max(0) < SETTINGS.rest)
    share, block = resting.mean(), SETTINGS.block
    if share < max(SETTINGS.least_share, SETTINGS.fewest / resting.size):
        return
    if min(resting.shape) < block * SETTINGS.windows[1]:
        return
    small = reduced(np.array([*greys, resting], np.float32), block)
    narrow, wide = (window_means(small[:2], side) for side in SETTINGS.windows)
    first, second = narrow - wide
    area = window_means(small[2], SETTINGS.windows[1]) > SETTINGS.interior
    change = np.sum((first - second)[area] ** 2)
    if area.sum() * block**2 < SETTINGS.fewest:
        return
    if change <= SETTINGS.still * np.sum(first[area] ** 2 + second[area] ** 2):
        return
    # Whatever stays in place correlates alike forwards and backwards in time, and so cancels.
    own, other = fft.rfft2([area * first, area * second])
    asymmetry = fft.irfft2(2j * (own.conj() * other).imag, area.shape)
    chance = SETTINGS.significance * asymmetry.std()
    if asymmetry.max() > max(SETTINGS.least_asymmetry * change, chance):
        warn_caller(
            f"the flow is at rest in {share:.0%} of first, though the scene there has moved: a "
            "pattern on the sensor may hold it, so subtract a dark frame or blur both frames",
            UserWarning,
        )
