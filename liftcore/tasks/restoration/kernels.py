"""Brings a point spread function, as users store it, into the form of a plain kernel."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks

Taps = NDArray[np.float64]

# A kernel counts as symmetric if it differs from its mirror image by less than this share.
ASYMMETRY = 0.02

PEAK_LEVEL = 0.1  # of the largest value: what is above it gives the peak's place
LEAST_OFFSET, LEAST_RECORDED_SIDE = 0.05, 16  # in pixels


def _starts_at_its_centre(taps: Taps) -> bool:
    """Transforms want the centre in the first corner, and the rest wrapped around."""
    sizes = np.abs(taps)
    if sizes.argmax() != 0 or max(taps.shape) < 5:
        return False
    lines = [
        np.moveaxis(sizes, a, 0).reshape(n, -1).sum(1) for a, n in enumerate(taps.shape) if n > 1
    ]
    return all(line[-1] > max(line[1] / 2, 2 * line[len(line) // 2]) for line in lines)


def _centred(taps: Taps, axis: int) -> Taps:
    """Drop the zeros that pad this axis, and keep the centre at ``length // 2``."""
    along = np.moveaxis(taps, axis, 0)
    profile = np.abs(along).reshape(len(along), -1).sum(1)
    before = profile[:-1]
    # An even length has two middles. A kernel that is symmetric about the first is centred there.
    even = len(along) % 2 == 0 and len(along) > 2 and profile[-1] <= profile[0]
    mirrored = np.abs(before - before[::-1]).sum() < ASYMMETRY * before.sum()
    if even and mirrored and before.argmax() == len(before) // 2:
        along, profile = np.concatenate([0 * along[:1], along]), np.r_[0, profile]
    centre, used = len(along) // 2, np.flatnonzero(profile > 1e-12 * profile.max())
    reach = max(centre - used[0], used[-1] - centre)
    return np.moveaxis(along[max(centre - reach, 0) : centre + reach + 1], 0, axis)


def _on_a_pixel(taps: Taps) -> Taps:
    """Move a peak that lies between the middle pixels onto the middle one."""
    from scipy import ndimage

    peak = ndimage.center_of_mass((taps - PEAK_LEVEL * taps.max()).clip(0))
    offsets = np.floor_divide(taps.shape, 2) - np.array(peak)
    if not LEAST_OFFSET < np.abs(offsets).max() < 0.9:
        return taps
    moved = ndimage.shift(taps, offsets, mode="nearest")
    return np.asarray(moved.clip(min(taps.min(), 0)) * ndimage.maximum_filter(taps != 0, 3))


def plain_kernel(kernel: object, grid: tuple[int, ...]) -> Taps:
    """Return it with a sum of 1, without padding, and centred as `Convolution` expects.

    A kernel of the image's size has been recorded like the image. Where its peak fell between the
    pixels is an accident, which would displace the answer.
    """
    axes = len(grid)
    taps = checks.finite_array("kernel", kernel).astype(np.float64)
    if taps.ndim != axes or not taps.sum() > 1e-9 * np.abs(taps).sum():
        raise ValueError(
            f"kernel must have the image's {axes} axes and a sum above 0, got shape "
            f"{taps.shape} and sum {taps.sum():g}"
        )
    if _starts_at_its_centre(taps):
        taps = np.fft.fftshift(taps)
    if taps.shape == grid and max(grid) >= LEAST_RECORDED_SIDE:
        taps = _on_a_pixel(taps)
    for axis in range(axes):
        taps = _centred(taps, axis)
    return np.asarray(taps / taps.sum())
