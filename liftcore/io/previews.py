"""Coloured pictures of maps, for looking at."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.io.images import write_picture

# Lightness rises throughout, so the order survives colour blindness and print.
COLOURS = np.array(
    [(15, 10, 50), (45, 55, 150), (30, 130, 165), (70, 180, 110), (215, 195, 55), (255, 240, 205)]
)


def colourise(values: NDArray[Any], lowest: float, highest: float) -> NDArray[np.uint8]:
    """NaN is black."""
    stops = np.linspace(lowest, highest if highest > lowest else lowest + 1, len(COLOURS))
    channels = [np.interp(values, stops, channel) for channel in COLOURS.T]
    return np.asarray(np.nan_to_num(np.stack(channels, -1)).round(), np.uint8)


def _middle_slice(values: NDArray[Any], channel_axes: int = 0) -> NDArray[Any]:
    """Of a volume, take the middle slice across its shortest axis."""
    while values.ndim > 2 + channel_axes:
        axis = int(np.argmin(values.shape[: values.ndim - channel_axes]))
        values = values.take(values.shape[axis] // 2, axis)
    return values.reshape((1,) * (2 + channel_axes - values.ndim) + values.shape)


def direction_colours(direction: NDArray[Any], strength: NDArray[Any]) -> NDArray[np.uint8]:
    """Red, green and blue stand for the axes."""
    colours = _middle_slice(np.abs(direction) * strength[..., None], 1)
    return np.asarray((255 * colours).round(), np.uint8)


def write_preview(path: Path, values: NDArray[Any]) -> None:
    values = _middle_slice(values)
    known = values[np.isfinite(values)]
    lowest, highest = (float(known.min()), float(known.max())) if known.size else (0, 1)
    write_picture(path, colourise(values, lowest, highest))


def write_overlay(path: Path, image: NDArray[Any], classes: NDArray[Any]) -> None:
    """Tint an image (grid, channel) by class, and outline the classes. Class -1 is black."""
    image, classes = _middle_slice(image, 1).astype(float), _middle_slice(classes)
    image = image[..., :3] if image.shape[-1] in (3, 4) else image[..., :1]
    known = image[(classes >= 0) & np.isfinite(image).all(-1)]
    lowest, highest = np.quantile(known, [0.001, 0.999]) if known.size else (0, 1)
    shown = 255 * ((np.nan_to_num(image).clip(lowest, highest) - lowest) / (highest - lowest or 1))
    # Steps by the golden ratio keep any number of hues apart.
    turns = (0.6 + 0.618 * classes[..., None] + np.arange(3) / 3) % 1
    tints = 255 * (np.abs(6 * turns - 3) - 1).clip(0, 1)
    outline = np.zeros(classes.shape, bool)
    outline[1:] |= classes[1:] != classes[:-1]
    outline[:, 1:] |= classes[:, 1:] != classes[:, :-1]
    picture = np.where(outline[..., None], 255, 0.65 * shown + 0.35 * tints)
    write_picture(path, (picture * (classes >= 0)[..., None]).round().astype(np.uint8))
