"""Estimates the sensitivities of an MRI scanner's coils from the centre of k-space.

The method is ESPIRiT: Uecker and others, "ESPIRiT: An Eigenvalue Approach to Autocalibrating
Parallel MRI" (2014). Patches of k-space lie in a subspace, and at each pixel the sensitivities are
the eigenvector of that subspace's projection whose eigenvalue is 1.
"""

from __future__ import annotations

import math

import numpy as np

from liftcore.operators.base import Array

# For one to three axes: the most that is taken of the centre, the patches, and the coarse grid.
CALIBRATION_SIDES, PATCH_SIDES, MAP_SIDES = (64, 24, 20), (6, 6, 4), (256, 64, 32)
LEAST_CALIBRATION = 6

SIGNAL_SHARE = 0.02  # of the largest singular value: smaller ones are noise
POWER_ITERATIONS = 8

# The middle plane of a volume's k-space has at least this many times the power of the outer ones.
LEAST_PEAK, MOST_COILS = 10, 128


def coil_axis(kspace: Array) -> int | None:
    """Tell which end axis of centred k-space counts coils, if any: it has no peak in its middle."""
    for axis in 0, -1:
        planes = np.nan_to_num(np.moveaxis(kspace, axis, 0))
        if not 2 <= len(planes) <= min(MOST_COILS, min(planes.shape[1:]) / 2):
            continue
        sampled, power = planes != 0, np.abs(planes / (np.abs(planes).max() or 1)) ** 2
        alike = np.mean(sampled != sampled[0]) < 0.01 * sampled[0].mean()
        middles = power[
            (slice(None), *(slice(3 * n // 8, 5 * n // 8 + 1) for n in planes.shape[1:]))
        ]
        each = middles.reshape(len(planes), -1).sum(1)
        peaked = each.argmax() == len(each) // 2 and each.max() > LEAST_PEAK * each[0]
        if alike and not peaked and each.sum() > 0.5 * power.sum():
            return axis
    return None


def _calibration_box(sampled: Array) -> tuple[slice, ...]:
    """Grow a box around frequency 0, one side at a time, while all of it is sampled."""
    box = [slice(n // 2, n // 2 + 1) for n in sampled.shape]
    for step in range(2 * CALIBRATION_SIDES[sampled.ndim - 1]):
        for axis, part in enumerate(box):
            wider = slice(
                max(part.start - 1 + step % 2, 0), min(part.stop + step % 2, sampled.shape[axis])
            )
            fits = wider.stop - wider.start <= CALIBRATION_SIDES[sampled.ndim - 1]
            if fits and sampled[(*box[:axis], wider, *box[axis + 1 :])].all():
                box[axis] = wider
    sides = tuple(part.stop - part.start for part in box)
    if any(side < min(LEAST_CALIBRATION, n) for side, n in zip(sides, sampled.shape, strict=True)):
        raise ValueError(
            f"kspace must be fully sampled in a block of {LEAST_CALIBRATION} or more to the side "
            f"around its centre, to estimate the coils from, but that block is only {sides}"
        )
    return tuple(box)


def _waves(offsets: Array, places: Array) -> Array:
    return np.asarray(np.exp(2j * np.pi * np.outer(offsets, places)), np.complex64)


def _projection(centre: Array, places: list[Array]) -> Array:
    """Return (*coarse grid, coil, coil): the patches' subspace, as it acts on each pixel."""
    coils, axes = len(centre), centre.ndim - 1
    patch = [max(min(PATCH_SIDES[axes - 1], n // 2), 1) for n in centre.shape[1:]]
    windows = np.lib.stride_tricks.sliding_window_view(centre, patch, tuple(range(1, axes + 1)))
    rows = np.moveaxis(windows, 0, -1).reshape(-1, math.prod(patch) * coils)
    power, vectors = np.linalg.eigh(rows.T @ rows.conj())
    signal = vectors[:, power > SIGNAL_SHARE**2 * power[-1]]
    pairs = (signal @ signal.conj().T).reshape(*patch, coils, *patch, coils)
    # Only the offset between two entries of a patch matters.
    by_offset = np.zeros((*(2 * n - 1 for n in patch), coils, coils), np.complex64)
    for entry in np.ndindex(*patch):
        place = tuple(slice(n - 1 - i, 2 * n - 1 - i) for i, n in zip(entry, patch, strict=True))
        by_offset[place] += pairs[(..., *entry, slice(None))]
    for n, along in zip(patch, places, strict=True):
        by_offset = np.tensordot(by_offset, _waves(np.arange(1 - n, n), along), (0, 0))
    return np.asarray(np.moveaxis(by_offset, (0, 1), (-2, -1)) / math.prod(patch))


def sensitivities(kspace: Array, sampled: Array) -> Array:
    """Return (coil, *grid), of length 1 at each pixel, for centred k-space (coil, *grid)."""
    box, grid = _calibration_box(sampled), sampled.shape
    centre = kspace[(slice(None), *box)]
    centre = (centre / np.abs(centre).max()).astype(np.complex64)
    # The maps are smooth, so a coarse grid holds them.
    coarse = [np.linspace(0, n - 1, min(n, MAP_SIDES[len(grid) - 1])) for n in grid]
    places = [(along - n // 2) / n for along, n in zip(coarse, grid, strict=True)]
    projection, blurred = _projection(centre, places), np.moveaxis(centre, 0, -1)
    for part, along, n in zip(box, places, grid, strict=True):
        window = np.hanning(part.stop - part.start + 2)[1:-1, None].astype(np.float32)
        blurred = np.tensordot(blurred, window * _waves(np.arange(n)[part] - n // 2, along), (0, 0))
    # From the coils' blurred images on, the maps keep the image's own slow phase. TV then has
    # nothing to take from it.
    maps = np.moveaxis(blurred, 0, -1)[..., None]
    for _ in range(POWER_ITERATIONS):
        maps = projection @ maps
        maps /= np.linalg.norm(maps, axis=-2, keepdims=True) + 1e-30
    maps = np.moveaxis(maps[..., 0], -1, 0)
    for along, n in zip(coarse, grid, strict=True):
        tents = np.array([np.interp(np.arange(n), along, unit) for unit in np.eye(len(along))])
        maps = np.tensordot(maps, tents.astype(np.float32), (1, 0))
    return np.asarray(maps / (np.linalg.norm(maps, axis=0) + 1e-30))
