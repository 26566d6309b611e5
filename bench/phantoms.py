"""Made-up images and sampling patterns for restoration."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Shepp and Logan's head, with Toft's higher contrast: value, half-axes, centre and angle.
ELLIPSES = [
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def shepp_logan(size: int) -> Array:
    steps = np.linspace(-1, 1, size)
    places, image = steps - 1j * steps[:, None], np.zeros((size, size))
    for value, a, b, x, y, angle in ELLIPSES:
        turned = (places - (x + 1j * y)) * np.exp(-1j * np.deg2rad(angle))
        image += value * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return image


def radial_lines(size: int, lines: int) -> Array:
    """One frequency in each row or column that a line through the middle crosses."""
    mask, steps = np.zeros((size, size), bool), np.arange(1 - size // 2, size // 2)
    for angle in np.arange(lines) * np.pi / lines:
        direction = np.array([np.sin(angle), np.cos(angle)])
        places = np.rint(direction[:, None] / np.abs(direction).max() * steps).astype(int)
        mask[tuple(places + size // 2)] = True
    return mask


def random_frequencies(size: int, share: float, seed: int = 0) -> Array:
    """Uniform, but with frequency 0, without which the mean is unknown."""
    order = np.random.default_rng(seed).random((size, size))
    order[size // 2, size // 2] = 0
    return np.asarray(order < np.quantile(order, share))


def shaded_balls(size: int) -> Array:
    """A colour image from 0 to 1 that is smooth between its edges."""
    y, x = np.indices((size, size)) / size
    image = np.stack([0.2 + 0.5 * x, 0.3 + 0.4 * y * y, 0.8 - 0.3 * (x + y)], -1)
    for left, top, radius, colour in (
        (0.35, 0.4, 0.27, (0.95, 0.4, 0.2)),
        (0.7, 0.68, 0.22, (0.3, 0.9, 0.5)),
        (0.78, 0.22, 0.13, (0.9, 0.9, 0.3)),
    ):
        dx, dy = (x - left) / radius, (y - top) / radius
        light = 0.65 - 0.25 * (dx + dy) - 0.15 * (dx * dx + dy * dy)
        image = np.where(np.hypot(dx, dy)[..., None] < 1, light[..., None] * colour, image)
    return image


def psnr(image: Array, truth: Array) -> float:
    """For a range of 1."""
    return float(-10 * np.log10(np.mean(np.abs(image - truth) ** 2)))


def lit_room(size: int) -> Array:
    """Linear RGB: patterned walls around a window that is 10,000 times brighter."""
    y, x = np.indices((size, size)) / size
    window = (np.abs(x - 0.6) < 0.22) & (np.abs(y - 0.4) < 0.25) & (np.abs(x - 0.6) > 0.01)
    pattern = 1 + 0.3 * np.sign(np.sin(50 * x) * np.sin(50 * y))
    clouds = 1 + 0.3 * np.sin(25 * y + 3 * np.sin(20 * x))
    walls = pattern * np.exp(-6 * np.hypot(x - 0.6, y - 0.4))
    sky, walls = np.multiply.outer(clouds, [5e3, 7e3, 1e4]), np.multiply.outer(walls, [1, 0.7, 0.4])
    return np.asarray(np.where(window[..., None], sky, walls))
