"""Made-up fields and scans with a known truth, for the geometric solvers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]


def rigid_motions(height: int, width: int, noise: float, seed: int = 0) -> Array:
    """Six rigid parts."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:height, :width]
    twists = rng.normal(size=(6, 6))[3 * x // width + 3 * (2 * y // height)]
    twists = (twists + rng.normal(0, noise, twists.shape)).reshape(-1, 6)
    motions = np.tile(np.eye(4), (height * width, 1, 1))
    motions[:, :3, :3] = Rotation.from_rotvec(twists[:, :3]).as_matrix()
    motions[:, :3, 3] = twists[:, 3:]
    return motions.reshape(height, width, 4, 4)


def fibres(size: int, curved: bool = False) -> Array:
    """Tensors in mm^2/s: two straight bundles in grey matter, or a ring."""
    x, y, z = (np.indices((size, size, size // 2)) + 0.5) / size - 0.5
    along = np.zeros((*x.shape, 3))
    if curved:
        radius = np.hypot(x, y)
        along[..., 0], along[..., 1] = -y / radius, x / radius
        along *= (np.abs(radius - 0.3) < 0.12)[..., None]
    else:
        along[np.abs(y + 0.2) < 0.17] = 1, 0, 0
        along[(np.abs(x) < 0.2) & (y > 0.05) & (z > -0.4)] = 0, 0.8, 0.6
    across = np.where(along.any(-1), 0.3e-3, 0.8e-3)[..., None, None] * np.eye(3)
    return np.asarray(across + 1.4e-3 * along[..., None] * along[..., None, :])


def diffusion_scan(
    tensors: Array, snr: float, directions: int = 30, seed: int = 0
) -> tuple[Array, Array, Array]:
    """Return the images with Rician noise, and their b-values and directions."""
    height = (np.arange(directions) + 0.5) / directions
    turn, flat = np.arange(directions) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    bvecs = np.vstack(
        [np.zeros(3), np.stack([flat * np.cos(turn), flat * np.sin(turn), height], 1)]
    )
    bvals = 1000.0 * bvecs.any(1)
    clean = np.exp(-np.einsum("n,ni,...ij,nj->...n", bvals, bvecs, tensors, bvecs))
    noise = np.random.default_rng(seed).normal(0, 1 / snr, (2, *clean.shape))
    return 1000 * np.hypot(clean + noise[0], noise[1]), np.asarray(bvals), bvecs


def noisy_squares(size: int, noise: float = 0.1) -> tuple[Array, Array]:
    """Squares of 12 pixels and a contrast of 1, and those with noise."""
    lit = np.abs(np.arange(size) % 24 - 11.5) < 6
    clean = np.outer(lit, lit).astype(np.float64)
    return clean, clean + np.random.default_rng(0).normal(0, noise, clean.shape)


class SquareErrors(NamedTuple):
    noise: float  # that is left away from the edges
    contrast: float  # that is lost
    corners: float  # likewise, at the corner pixels


def square_errors(image: Array, clean: Array) -> SquareErrors:
    lit, around = clean > 0, ndimage.uniform_filter(clean, 3)
    corners = lit & (around < 0.5)
    plains = ndimage.minimum_filter(clean, 5) > 0, ndimage.maximum_filter(clean, 5) == 0
    left = np.concatenate([image[plain] - image[plain].mean() for plain in plains]).std()
    ground = image[~lit].mean()
    return SquareErrors(left, 1 + ground - image[lit].mean(), 1 + ground - image[corners].mean())
