"""Reads the classes out of a file of strokes, which a soft brush may have painted."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.io.files import FileError
from liftcore.io.raster import Raster
from liftcore.tasks.segment.inputs import MOST_CLASSES

# Of a painted file. More are taken for a photograph, or for the noise of compression.
MOST_PAINTS = 16

# Colours within this cosine have one hue, and strokes within this ratio have one strength.
SAME_HUE, SAME_STRENGTH = 0.99, 1.25

# Of the strongest colour: fainter ones have no clear hue.
FAINT = 0.15

# Of a stroke's strength: a separate mark beside it that is fainter is no paint.
SPECK = 0.3


def _has_soft_edges(values: NDArray[Any]) -> bool:
    """An edge's shade always lies between a fainter pixel and a stronger one."""
    from scipy import ndimage

    marked = values > 0
    between = (ndimage.minimum_filter(values, 3) < values) & (
        values < ndimage.maximum_filter(values, 3)
    )
    shades, index = np.unique(values[marked], return_inverse=True)
    indices = shades.size == 0 or shades[-1] <= len(shades) < 64
    return not indices and bool(
        np.any(np.bincount(index, between[marked]) > 0.9 * np.bincount(index))
    )


def _hues(colours: NDArray[Any], strength: NDArray[Any]) -> list[NDArray[np.bool_]]:
    """Return the pixels of each hue, without the blends where two strokes touch."""
    from scipy import ndimage

    left, hues = strength > FAINT * strength.max(), list[NDArray[np.bool_]]()
    while left.any() and len(hues) <= 4 * MOST_PAINTS:
        some = colours[left][:: -(-np.count_nonzero(left) // 256)]
        some = some / np.linalg.norm(some, axis=1, keepdims=True)
        commonest = some[(some @ some.T > 1 - (1 - SAME_HUE) / 8).sum(1).argmax()]
        hues.append(left & (colours @ commonest >= SAME_HUE * strength))
        left &= ~hues[-1]
    near = np.zeros(strength.shape, bool)
    paints = []
    for hue in sorted(hues, key=np.count_nonzero, reverse=True):
        if np.mean(near[hue]) < 0.9:
            paints.append(hue)
            near |= ndimage.maximum_filter(hue, 7)
    return paints


def _stroke_cores(colours: NDArray[Any], lightness: NDArray[Any]) -> NDArray[np.float64]:
    """Return the lightness of each stroke's full colour where it has half of that, and else 0."""
    from scipy import ndimage

    strength, cores = np.linalg.norm(colours, axis=-1), np.zeros(lightness.shape)
    for hue in _hues(colours, strength):
        strokes, count = ndimage.label(hue, np.ones((3,) * hue.ndim))
        peaks = np.append(0, ndimage.maximum(lightness, strokes, np.arange(count) + 1))
        paints, paint = np.zeros_like(peaks), np.inf
        # Compression leaves specks of a stroke's hue around it.
        around = ndimage.maximum(
            ndimage.maximum_filter(strength, 15), strokes, np.arange(count) + 1
        )
        solid = ndimage.maximum(strength, strokes, np.arange(count) + 1) > np.multiply(
            around, SPECK
        )
        for stroke in sorted(np.flatnonzero(solid) + 1, key=lambda number: -peaks[number]):
            paint = paints[stroke] = (
                paint if peaks[stroke] * SAME_STRENGTH > paint else peaks[stroke]
            )
        cores = np.where(hue & (lightness > peaks[strokes] / 2), paints[strokes], cores)
    return cores


def read_scribbles(
    path: Path, main: Raster, main_path: Path, classes: int | None
) -> NDArray[np.intp]:
    """Return class indices from dark to light, and -1 where unmarked. `classes` is their number."""
    strokes = rasters.read_aligned(path, main, main_path)
    values, most = np.nan_to_num(rasters.as_map(strokes), posinf=0, neginf=0), MOST_CLASSES
    if values.min() == -1 and not np.any(values % 1):  # as `segment` takes them
        return np.asarray(values, np.intp)
    if not values.any():
        inputs.say("warning", f"{path}: has no strokes")
    elif np.mean(values >= 250) > 0.5 and values.max() < 256:
        inputs.say(
            "warning", f"{path}: is mostly white, which is a class: unmarked pixels must be 0"
        )
    if values.min() >= 0 and _has_soft_edges(values.astype(np.float64)):
        colours = strokes.values.reshape(*values.shape, -1) * (values > 0)[..., None]
        values, most = _stroke_cores(np.nan_to_num(colours.astype(np.float64)), values), MOST_PAINTS
    found = np.unique(values[values != 0])
    if len(found) > most or classes not in (None, len(found)):
        raise FileError(
            path,
            f"has {len(found)} values besides 0, and needs one for each class, on black",
        )
    return np.where(values != 0, np.searchsorted(found, values), -1)
