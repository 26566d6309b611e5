"""How far the data decide each pixel of a disparity or a flow: see docs/theory/confidence.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import warn_caller
from liftcore.tasks.images import Mask, enlarged, reduced, window_means

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class _Settings:
    # Pixels. A square of this side with no variation shows nothing, where a smaller one is a mark.
    blank_side: int = 7
    # Grey levels. Any sensor's noise makes neighbours differ by more than this.
    blank_step: float = 0.02
    # Pixels. A blank area reaches this far beyond its squares, between twigs and into corners.
    blank_reach: int = 12
    # Grey levels. It does so over pixels that are this near to its own value.
    blank_tolerance: float = 6.0
    # Pixels. Wide windows are taken on blocks of this side, which is quicker.
    block: int = 4
    # Squared grey levels. Fainter texture does not count as agreement.
    faint_texture: float = 0.01
    # Pixels. The fractions' own noise, below which roughness tells nothing.
    least_roughness: float = 0.03
    # A factor for pixels that the other direction does not confirm: a threshold must drop them.
    unconfirmed_share: float = 0.2
    # A correlation. A flow that wanders over plain noise reaches a good part of this.
    chance_agreement: float = 0.4
    # Log-odds. What no correlation at all costs a flow, however smooth and consistent it is.
    plain: float = 4.0
    # The rest are weights in log-odds, from a logistic regression on half the benchmarks' pairs.
    offset: float = -2.6
    confirmed: float = 0.6
    confirmed_around: float = 3.0
    roughness: float = -0.6
    agreement: float = 1.0
    agreement_around: float = 0.4


SETTINGS = _Settings()


def _around(planes: Floats, blocks: int) -> Floats:
    """Return the means over squares of some blocks."""
    block = min(SETTINGS.block, *planes.shape[-2:])
    means = window_means(reduced(planes, block), blocks)
    return np.asarray(enlarged(means, block, planes.shape[-2:]))


def _blank_pixels(grey: Floats, threads: int) -> Mask:
    """Tell where a picture shows nothing, as in a saturated sky or a black frame."""
    steps = np.zeros_like(grey)
    steps[:, 1:] = np.abs(grey[:, 1:] - grey[:, :-1])
    steps[1:] += np.abs(grey[1:] - grey[:-1])
    cores = window_means(steps, SETTINGS.blank_side, threads) < SETTINGS.blank_step
    if not cores.any():
        return cores
    blocks = 2 * (SETTINGS.blank_reach // SETTINGS.block) + 1
    total, count = _around(np.array([grey * cores, cores], np.float32), blocks)
    return np.asarray(cores | (np.abs(grey * count - total) < SETTINGS.blank_tolerance * count))


def undecided_pixels(
    names: tuple[str, str], greys: Sequence[Floats], known: Mask | None, threads: int
) -> Mask:
    """Return the first picture's blank pixels, or all of them if the second is one flat colour."""
    blank = _blank_pixels(greys[0], threads)
    whole = (blank if known is None else blank[known]).all(), np.ptp(greys[1]) < SETTINGS.blank_step
    if any(whole) and min(blank.shape) >= SETTINGS.blank_side:
        name = names[0] if whole[0] else names[1]
        warn_caller(f"{name} is blank, so the whole answer is a guess", UserWarning)
        blank[:] = True
    return blank


def confidence(
    confirmed: Mask, maps: Floats, textures: Floats, blank: Mask, threads: int
) -> Floats:
    """Return a number from 0 to 1 for each pixel.

    Errors gather where the two directions disagree, where `maps` are rough, and where the aligned
    pictures' fine `textures` do not correlate. Those are the planes of Alignment.refine.
    """
    weights, valid = SETTINGS, confirmed.astype(np.float32)
    apart = np.abs(maps - window_means(maps, 5, threads)).sum(0)
    odds = weights.roughness * np.log(window_means(apart, 5, threads) + weights.least_roughness)
    odds += (
        weights.offset + weights.confirmed * valid + weights.confirmed_around * _around(valid, 7)
    )
    windows = window_means(textures, 5, threads), _around(textures, 5)
    near, around = (shared / (total + weights.faint_texture) for shared, total in windows)
    odds += weights.agreement * near + weights.agreement_around * around
    if len(maps) > 1:  # a flow wanders over a plain area, where a disparity is bridged well
        odds -= weights.plain * np.maximum(1 - around / weights.chance_agreement, 0)
    most = np.maximum(valid, weights.unconfirmed_share) * ~blank
    return np.asarray(most / (1 + np.exp(-odds)))
