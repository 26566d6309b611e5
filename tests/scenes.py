"""Synthetic stereo pairs with known answers."""

import numpy as np
from scipy import ndimage

HEIGHT, WIDTH = 60, 120
BOX = np.s_[15:45, 50:85]


def texture(seed):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(HEIGHT, 2 * WIDTH, 3)), (0.8, 0.8, 0)
    )
    return noise / noise.std()


def view(surface, shifts):
    """Samples a texture at x + shifts."""
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    at = [y, x + WIDTH // 2 + shifts]
    return np.stack([ndimage.map_coordinates(surface[..., c], at) for c in range(3)], -1)


def box_pair(ground=3, box=11):
    """A reddish box before a bluish wall: uint8 left and right, and the true disparity."""
    wall, front = texture(0) * 14 + (70, 110, 160), texture(1) * 14 + (180, 120, 70)
    inside = np.zeros((HEIGHT, WIDTH), bool)
    inside[BOX] = True
    left = np.where(inside[..., None], view(front, 0), view(wall, 0))
    right = np.where(np.roll(inside, -box, 1)[..., None], view(front, box), view(wall, ground))
    return left.astype(np.uint8), right.astype(np.uint8), np.where(inside, box, ground) * 1.0
