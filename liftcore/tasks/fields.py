"""Checks and measures the signals, images and volumes that tasks take."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs

ChannelAxis = grid_inputs.ChannelAxis

# Statistics need no more pixels than this.
SAMPLE_PIXELS = 2**19


def channels_last(name: str, image: object, axis: object) -> tuple[NDArray[Any], int | None]:
    """Return a view (one to three grid axes, channels), and where the channels were."""
    array = checks.holed_array(name, checks.true_colours(image))
    found = grid_inputs.channel_axis(array.shape, axis)
    view = array[..., None] if found is None else np.moveaxis(array, found, -1)
    if not (array.size and 2 <= view.ndim <= 4):
        raise ValueError(
            f"{name} must have one to three axes besides its channels, none of them empty, got "
            f"shape {array.shape}"
        )
    return view, found


def refuse_unless_finite(name: str, array: NDArray[Any], mask: NDArray[np.bool_] | None) -> None:
    """The mask may lack the array's last axis."""
    if array.dtype.kind == "f":
        wrong = ~np.isfinite(array)
        if mask is not None:
            wrong &= mask if mask.ndim == array.ndim else mask[..., None]
        checks.refuse(name, array, wrong, "finite, or outside the mask")


def central_block(
    grid: tuple[int, ...], known: NDArray[np.bool_] | None, pixels: int = SAMPLE_PIXELS
) -> tuple[slice, ...]:
    """Return a block of about this many pixels around the middle one of the known pixels."""
    share = min((pixels / math.prod(grid)) ** (1 / len(grid)), 1)
    middle = [length // 2 for length in grid]
    if known is not None and share < 1 and known.any():
        for axis in range(len(grid)):
            counts = known.reshape(len(known), -1).sum(1).cumsum()
            middle[axis] = int(np.searchsorted(counts, counts[-1] / 2))
            known = known[middle[axis]]
    widths = [min(max(round(length * share), 4), length) for length in grid]
    starts = [min(max(m - w // 2, 0), n - w) for m, w, n in zip(middle, widths, grid, strict=True)]
    return tuple(slice(start, start + width) for start, width in zip(starts, widths, strict=True))


def busiest_block(values: NDArray[Any], pixels: int) -> tuple[slice, ...]:
    """Return a central block of the values that are neither missing nor the same as the last."""
    if values.size <= pixels:
        return (slice(None),) * values.ndim
    varied = np.isfinite(values)
    varied[..., 1:] &= values[..., 1:] != values[..., :-1]
    return central_block(values.shape, varied, pixels)


def nearest_known(values: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    from scipy import ndimage

    if known.all():
        return values
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])
