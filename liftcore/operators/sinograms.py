"""Prepares a tomographic scan: line integrals from raw counts, and the rotation centre."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.operators.base import Array

MOST_HARMONICS, MOST_SLICES = 200, 8
STEPS_PER_PIXEL = 20

# An estimate replaces the assumed centre if it lowers the misfit by so many times its scatter.
CONVINCING = 8
LEAST_SHIFT = 0.25  # in pixels

# A sample overhangs the detector if an end of it sees this share of the greatest mean attenuation.
OVERHANG = 0.25

# Opposite views must share so many detectors, and differ by less than a share of their variance.
LEAST_OVERLAP, ALIKE = 4, 0.2


def _mean_frame(name: str, frames: object, shape: tuple[int, ...]) -> Array:
    array = checks.real_array(name, frames).astype(np.float64)
    if array.shape not in ((), shape) and (array.shape[:-1] != shape or not array.size):
        raise ValueError(
            f"{name} must be a number, or have shape {shape} and perhaps a last axis of frames, "
            f"got {array.shape}"
        )
    return np.asarray(array.mean(-1) if array.ndim > len(shape) else array)[..., None]


def line_integrals(counts: ArrayLike, white: ArrayLike, dark: ArrayLike = 0) -> Array:
    """Turn a detector's raw counts into a sinogram: ``-log((counts - dark) / (white - dark))``.

    A dead detector, or a ray that did not get through, gives NaN, which solvers leave out.

    Parameters
    ----------
    counts
        Of shape (detector, angle), or slices of that.
    white, dark
        The counts with the beam and no sample, and those without the beam. Each is a number, one
        frame, or frames along the last axis, which are averaged.

    Examples
    --------
    >>> print(lc.operators.line_integrals([[37, 14]], white=100).round(1))
    [[1. 2.]]
    """
    raw = checks.holed_array("counts", counts)
    if raw.ndim not in (2, 3):
        raise ValueError(f"counts must be (detector, angle), or slices of that, got {raw.shape}")
    black = _mean_frame("dark", dark, raw.shape[:-1])
    beam, signal = _mean_frame("white", white, raw.shape[:-1]) - black, raw - black
    if not np.any(beam > 0):
        raise ValueError("white must be brighter than dark")
    usable = (beam > 1e-2 * np.median(beam[beam > 0])) & (signal > 0) & np.isfinite(signal + beam)
    return np.asarray(-np.log(np.where(usable, signal, np.nan) / np.where(usable, beam, 1)))


def rotation_center(sinogram: Array, turns: Array, assumed: float) -> tuple[float, bool]:
    """Return the detector position of the axis, and whether it can be trusted.

    It is `assumed` if the data does not contradict that.
    """
    slices = sinogram.reshape(-1, *sinogram.shape[-2:])
    slices = slices[:: -(-len(slices) // MOST_SLICES)].astype(np.float64)
    known = np.isfinite(slices)
    values = np.where(known, slices, 0)
    values /= np.abs(values).max() or 1
    profile = values.sum((0, 2)) / known.sum((0, 2)).clip(1)
    live = profile[known.any((0, 2))]
    if not live.size or max(live[0], live[-1]) <= OVERHANG * live.max():
        return _harmonic_center(slices, turns, assumed), True
    # What stays the same in all views, such as a detector's own offset, would match anywhere.
    changes = known * (values - values.sum(-1, keepdims=True) / known.sum(-1)[..., None].clip(1))
    if (found := _mirrored_center(changes, turns)) is None:
        return _harmonic_center(slices, turns, assumed), False
    return found if abs(found - assumed) >= LEAST_SHIFT else assumed, True


def _mirrored_center(slices: Array, turns: Array) -> float | None:
    """Opposite views mirror each other about the axis, however little of the sample they show."""
    count, views = slices.shape[1:]
    circle = turns % (2 * np.pi)
    order = np.argsort(circle)
    gaps = np.diff(circle[order], append=circle[order[0]] + 2 * np.pi)
    if gaps.max() > np.pi / 8 or count < 2 * LEAST_OVERLAP:
        return None
    own = slices[..., order]
    ring = np.concatenate([circle[order] + 2 * np.pi * lap for lap in range(3)])
    below, share = np.divmod(np.interp(circle[order] + np.pi, ring, np.arange(len(ring))), 1)
    below = below.astype(int)
    opposite = (1 - share) * own[..., below % views] + share * own[..., (below + 1) % views]
    # Two detectors face each other if their indices add up to twice the centre.
    twice = np.add.outer(np.arange(count), np.arange(count)).ravel()
    squares = np.add.outer(np.sum(own**2, (0, 2)), np.sum(opposite**2, (0, 2)))
    products = np.tensordot(own, opposite, ((0, 2), (0, 2)))
    total = np.bincount(twice, squares.ravel())
    misfit = 1 - 2 * np.bincount(twice, products.ravel()) / (total + 1e-6 * total.max() + 1e-20)
    best = LEAST_OVERLAP + int(misfit[LEAST_OVERLAP:-LEAST_OVERLAP].argmin())
    before, least, after = misfit[best - 1 : best + 2]
    if least > ALIKE or least >= min(before, after):
        return None
    return float(best + (before - after) / (before + after - 2 * least) / 2) / 2


def _harmonic_center(slices: Array, turns: Array, assumed: float) -> float:
    """Find the centre from all views at once.

    About the true axis, a projection's transform at the frequency w has an even real part and an
    odd imaginary part in the angle's harmonics, up to the order w times the object's radius. What
    these leave unexplained is a sum of cosines of the centre, so one transform tries all centres.
    With the lowest frequency alone, this is the usual fit to the centres of mass.
    """
    from scipy import fft

    count, views = slices.shape[1:]
    distinct = len(np.unique(np.round(turns / np.pi * 1e4) % 1e4))
    length = 2 * count
    orders = np.ceil(np.pi * 0.6 * np.arange(count)).astype(int) + 2
    orders = orders[orders < min(0.8 * distinct, MOST_HARMONICS)]
    if len(orders) < 2:
        return assumed
    # Differences do not see an offset of the white frame.
    rises = np.nan_to_num(np.diff(slices, axis=1), posinf=0, neginf=0)
    spectra = fft.rfft(rises / (np.abs(rises).max() or 1), length, 1)[:, : len(orders)]
    spectra /= np.sqrt(np.arange(len(orders)).clip(1))[:, None]  # they do raise the noise
    pairs, explained = np.zeros(len(orders), complex), np.zeros(len(orders))
    for parity, sign in (0, 1), (1, -1):
        each = np.repeat(np.arange(parity, orders[-1] + 1, 2), 2)[1 - parity :]
        phases = np.pi / 2 * ((np.arange(len(each)) + 1 - parity) % 2) * (each > 0)
        basis = np.linalg.qr(np.cos(turns[:, None] * each - phases))[0]
        parts = (spectra @ basis) * (each <= orders[:, None])
        pairs += sign * np.sum(parts * parts, (0, 2)) / 2
        explained += np.sum(np.abs(parts) ** 2, (0, 2)) / 2
    total = np.sum(np.abs(spectra[:, 1:]) ** 2) - explained[1:].sum()
    pairs[0], steps = 0, STEPS_PER_PIXEL * count
    # The differences swap the parities, and lie half a pixel on.
    misfit = np.roll(total + steps * fft.ifft(pairs, steps).real, STEPS_PER_PIXEL // 2)
    best = int(misfit[: steps - STEPS_PER_PIXEL + 1].argmin())
    found, before = best / STEPS_PER_PIXEL, misfit[round(assumed * STEPS_PER_PIXEL)]
    scatter = min(CONVINCING / np.sqrt(np.sum(views - orders[1:])), 1) * misfit[best]
    convincing = before - misfit[best] > max(scatter, 1e-9 * total)
    return found if convincing and abs(found - assumed) >= LEAST_SHIFT else assumed
