"""Kinds of noise that cameras and files leave in an image from 0 to 255."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

Array = NDArray[Any]


def white(image: Array, deviation: float = 15) -> Array:
    return np.asarray(image + np.random.default_rng(0).normal(0, deviation, image.shape))


def grain(image: Array, deviation: float = 15) -> Array:
    """Neighbours share it, as after demosaicing or resampling."""
    shared = ndimage.gaussian_filter(white(0 * image), (0.8, 0.8, 0)[: image.ndim])
    return np.asarray(image + deviation * shared / shared.std())


def jpeg(image: Array, quality: int = 50) -> Array:
    file = io.BytesIO()
    Image.fromarray(np.uint8(white(image).clip(0, 255).round())).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file), float)


def photons(image: Array, most: float = 50) -> Array:
    return np.asarray(np.random.default_rng(0).poisson(image * most / 255) * 255 / most)


NOISES: dict[str, Callable[[Array], Array]] = {
    "white": white,
    "grain": grain,
    "JPEG": jpeg,
    "photons": photons,
}
