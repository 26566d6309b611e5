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

    slopes = [
        np.diff(window(image, 1)[11:13], axis=0) / 2 * 15 / scale
        for image, scale in ((grey, 1.8), (smooth, 1.2))
    ]
    slopes = [np.floor(127 * steps / (127 + np.abs(steps)) + 0.5) for steps in slopes]
    codes = window(grey, 1) < grey - 1e-3, window(smooth, 2) < smooth - 1e-3
    return (*codes, np.floor(planes / 3 + 0.5), *slopes), np.abs(window(grey, 2) - grey) < 16.01


def documented_cost(own, other, search, side=-1, known=None, units=78):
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
            (0.33, (colour.sum(0) - 3) / 15),
            (0.41, slope[0] / 15),
            (0.26, smooth[0] / 15),
        ]
        total = sum(np.rint(units * (share * part.clip(0, 1))) for share, part in parts)
        worst = sum(np.rint(units * share) for share, _ in parts)
        cost.append(np.where(seen & (True if known is None else known[:, x]), total, worst))
    return np.stack(cost, -1)


def documented_weights(planes, whole=False):
    contrast = [abs(np.diff(planes, axis=axis, append=0)).max(0) for axis in (1, 2)]
    contrast = np.minimum(np.floor(4 * np.array(contrast) + 0.5), 255) / 4 if whole else contrast
    return [0.025 + 0.3 * np.exp(-c / 10) for c in contrast]


def documented_ends(disparity, hint, count, many):
    return 23 * np.where(hint >= count / 2, disparity < many, disparity >= count - many)


def random_view(search, side, guided, grid=(7, 150), block=1):
    rng = np.random.default_rng(0)
    own, other = 3 * rng.integers(30, 45, (2, 3, *grid)).astype(np.float32)
    known, guide = None, Guide()
    if guided:
        blocks = [-(-length // block) for length in grid]
        hint, shift = rng.integers(len(search), size=(2, *blocks), dtype=np.int32)
        hint[rng.random(blocks) < 0.3] = -1
        known, guide = (rng.random(grid) < 0.9, Guide(hint, 0.1, 3.0, shift, 3))
    return View(Picture.of(own), Picture.of(other, known), side, search, 78, guide, block=block)
