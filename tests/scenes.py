"""Synthetic scenes with known answers."""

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


def floor_pair(contrast=30, noise=0.0):
    """A floor that comes nearer by 0.6 pixels with each row: left, right and the true disparity."""
    truth = np.broadcast_to(4 + 0.6 * np.arange(HEIGHT)[:, None], (HEIGHT, WIDTH))
    surface, rng = 128 + contrast * texture(4), np.random.default_rng(0)
    left, right = (view(surface, s) + rng.normal(0, noise, (*truth.shape, 3)) for s in (0, truth))
    return left, right, truth


def focal_stack(size, frames, motion=0.0):
    """A slope with a raised disc. Returns the frames, the depth and the sharp image.

    Each frame is shifted by `motion` pixels more than the last, and a little larger.
    """
    y, x = np.mgrid[:size, :size] / size
    depth = np.where(np.hypot(y - 0.5, x - 0.5) < 0.25, 0.85, 0.1 + 0.4 * x) * (frames - 1)
    rng = np.random.default_rng(0)
    sharp = 0.5 + sum(
        0.1 * s * ndimage.gaussian_filter(rng.normal(size=x.shape), s) for s in (1, 4)
    )
    blurred = np.array([ndimage.gaussian_filter(sharp, s) for s in np.arange(2 * frames + 1) * 0.4])
    stack = []
    for k in range(frames):
        frame = ndimage.map_coordinates(blurred, [2 * abs(depth - k), y * size, x * size], order=1)
        steps = (k - frames // 2) * motion
        frame = ndimage.affine_transform(
            frame, [1 + steps / 200] * 2, [steps, -steps], mode="reflect"
        )
        stack.append(frame + rng.normal(0, 0.001, x.shape))
    return np.array(stack), depth, sharp
