"""The cost and the edge weights of optical flow: see csrc/vector_lifting/match_math.hpp."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from liftcore.solvers.vector_lifting.problem import MatchCost
from liftcore.tasks import images
from liftcore.tasks.images import Planes

# Whole-pixel offsets miss the true one by up to half a pixel, and a slight blur forgives that.
BLUR = 0.5

# Noise of this many grey levels asks for one pixel of blur.
NOISE_PER_BLUR = 10

# Slopes count by their logarithm, so that faint texture is matched too.
SLOPE_SCALE = 12

# Where around a pixel its slopes are compared. The middle counts twice.
SLOPE_SAMPLES = (0, 0), (0, 0), (0, -2), (0, 2), (-2, 0), (2, 0)

MOST_EACH = 25

# Dearer than most true matches, and cheaper than most false ones.
OUT_OF_VIEW = 130


def blur_for(least: float, noise: float) -> float:
    return math.hypot(least, min(noise / NOISE_PER_BLUR, 2))


def blurred(planes: Planes, deviation: float) -> Planes:
    """By a Gaussian. With so few taps, this is several times quicker than SciPy's filter."""
    radius = round(3.5 * deviation)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1, dtype=np.float32) / deviation) ** 2)
    wide: Any = np.pad(planes, [(0, 0), (radius, radius), (radius, radius)], "edge")
    for axis in 1, 2:
        windows = sliding_window_view(wide, len(taps), axis)
        wide = sum(windows[..., i] * tap for i, tap in enumerate(taps / taps.sum()))
    return np.ascontiguousarray(wide)


def _as_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    return np.asarray(np.rint(values).clip(0, 255), np.uint8)


def features(planes: Planes, noise: float = 0) -> NDArray[np.uint8]:
    """Return (feature, y, x): the colours, the grey slopes nearby, and the grey curvature."""
    height, width = planes.shape[1:]
    smooth = blurred(planes, blur_for(BLUR, noise))
    grey = np.pad(smooth.mean(0), 3, "edge")
    along_x, along_y, peak = (
        _as_bytes(128 + SLOPE_SCALE * np.arcsinh(change))
        for change in (
            (grey[1:-1, 2:] - grey[1:-1, :-2]) / 2,
            (grey[2:, 1:-1] - grey[:-2, 1:-1]) / 2,
            (grey - blurred(grey[None], 1)[0])[3:-3, 3:-3],
        )
    )
    slopes = [
        slope[2 + dy :, 2 + dx :][:height, :width]
        for slope in (along_x, along_y)
        for dy, dx in SLOPE_SAMPLES
    ]
    return np.array([*_as_bytes(smooth), *slopes, peak])


def match_cost(first: Planes, second: Planes, search_radius: tuple[int, int]) -> MatchCost:
    return MatchCost(features(first), features(second), search_radius, MOST_EACH, OUT_OF_VIEW)


def edge_weights(planes: Planes, weight: float) -> list[NDArray[np.float64]]:
    return images.edge_weights(planes, weight, least=6, extra=50)
