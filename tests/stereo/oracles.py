"""The cost and the weights as docs/theory/stereo.md states them, in plain NumPy."""

import numpy as np
from scipy import ndimage

from liftcore.tasks.stereo.cost import Guide, View
from liftcore.tasks.stereo.pictures import Picture


def features(planes):
    grey = planes.mean(0, dtype=float)
    smooth = ndimage.correlate(grey, np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256, mode="nearest")

    def window(image, step):
        padded, (height, width) = np.pad(image, 2 * step, mode="edge"), image.shape
        starts = [(y * step, x * step) for y in range(5) for x in range(5) if (y, x) != (2, 2)]
        return np.array([padded[y : y + height, x : x + width] for y, x in starts])

    slopes = [np.diff(window(image, 1)[11:13], axis=0) / 2 for image in (grey, smooth)]
    codes = window(grey, 1) < grey - 1e-3, window(smooth, 2) < smooth - 1e-3
    return (*codes, planes, *slopes), np.abs(window(grey, 2) - grey) < 16.01


def documented_cost(own, other, search, side=-1, known=None):
    (mine, alike), (theirs, _), width = features(own), features(other), own.shape[2]
    cost = []
    for disparity in search:
        x = np.arange(width) + side * disparity
        seen, x = (x >= 0) & (x < width), x.clip(0, width - 1)
        census, wide, colour, slope, smooth = (
            np.abs(1.0 * a - b[..., x]) for a, b in zip(mine, theirs, strict=True)
        )
        parts = [
            (0.72, census.sum(0) / 13),
            (0.48, (wide * alike).sum(0) / (0.54 * np.maximum(alike.sum(0), 12))),
            (0.33, (colour.sum(0) - 9) / 45),
            (0.41, slope[0] / 1.8),
            (0.26, smooth[0] / 1.2),
        ]
        total = sum(share * part.clip(0, 1) for share, part in parts)
        cost.append(np.where(seen & (True if known is None else known[:, x]), total, 2.2))
    return np.stack(cost, -1)


def documented_weights(planes):
    contrast = [abs(np.diff(planes, axis=axis, append=0)).max(0) for axis in (1, 2)]
    return [0.025 + 0.3 * np.exp(-c / 10) for c in contrast]


def random_view(search, side, guided, grid=(7, 150)):
    rng = np.random.default_rng(0)
    own, other = 3 * rng.integers(30, 45, (2, 3, *grid)).astype(np.float32)
    known, guide = None, Guide()
    if guided:
        hint = rng.uniform(search[0], search[-1], grid).astype(np.float32)
        hint[rng.random(grid) < 0.3] = np.nan
        shift = rng.integers(len(search) + 3, size=grid, dtype=np.int32)
        known, guide = rng.random(grid) < 0.9, Guide(hint, 0.1, 3.0, shift, 3)
    return View(Picture.of(own), Picture.of(other, known), side, search, guide)
