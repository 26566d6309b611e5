"""Matches the right image's exposure and shading to the left one's, at the matched corners."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.tasks.images import Planes
from liftcore.tasks.stereo.corners import Matches

FEWEST_MATCHES, RADIUS = 50, 3

# In grey levels. A smaller difference does the costs no harm.
LEAST_DIFFERENCE = 1.0


def exposure_fit(left: Planes, right: Planes, matches: Matches) -> NDArray[np.float64] | None:
    """Return for each channel an offset, a gain, and the gain's change across and down the image.

    Corners are rare in plain areas, so a richer model would go astray just where it counts.
    """
    if len(matches.x) < FEWEST_MATCHES:
        return None
    height, width = left.shape[1:]
    dy, dx = np.indices((2 * RADIUS + 1,) * 2).reshape(2, -1, 1) - RADIUS
    seen_at = matches.x - matches.disparity
    places = (matches.y.astype(int), matches.x.astype(int)), matches.in_right((height, width))
    own, other = (
        planes.reshape(3, -1)
        .take((y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1), 1)
        .mean(1, dtype=float)
        for planes, (y, x) in zip((left, right), places, strict=True)
    )
    shading = np.array([np.ones_like(seen_at), seen_at / width - 0.5, matches.y / height - 0.5])
    fits, changes = [], []
    for difference, values in zip(own - other, other, strict=True):
        terms, weights = np.vstack([shading[:1], shading * values / 255]), np.ones_like(values)
        for _ in range(8):
            weighted = terms * weights
            fit = np.linalg.solve(weighted @ terms.T + 0.01 * np.eye(4), weighted @ difference)
            misfit = np.abs(difference - fit @ terms)
            weights = 1 / (1 + (misfit / (3 * np.median(misfit) + 0.2)) ** 2)
        fits.append(fit)
        changes.append(np.abs(fit @ terms).mean())
    if max(changes) < LEAST_DIFFERENCE:
        return None
    return np.asarray(np.array(fits) / [1, 255, 255, 255] + [0, 1, 0, 0])
