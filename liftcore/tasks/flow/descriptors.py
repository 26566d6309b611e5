"""A pixel's descriptor for the wide search: its gradients by direction, and its colour.

Like those of SIFT and DAISY, they are pooled over some pixels and normalised, so they bear blur,
changes of light, and moderate rotation and zoom.
"""

from __future__ import annotations

import numpy as np

from liftcore.tasks.flow.frames import Features
from liftcore.tasks.images import Planes

# Gradients much weaker than this, plus a share of the noise, count as none.
FAINT, NOISE_SHARE = 0.25, 0.15

POOLED_SCALE, SHARP_SCALE, COLOUR_SCALE = 130, 45, 0.85


def smoothed(planes: Planes, pitch: int = 1) -> Planes:
    """Filter the last two axes by [1, 2, 1] / 4, with taps this far apart."""
    wide = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(pitch, pitch)] * 2, "edge")
    pairs = wide[..., pitch:, :] + wide[..., :-pitch, :]
    rows = pairs[..., pitch:, :] + pairs[..., :-pitch, :]
    pairs = rows[..., pitch:] + rows[..., :-pitch]
    return np.asarray((pairs[..., pitch:] + pairs[..., :-pitch]) / 16)


def descriptors(planes: Planes, noise: float) -> Features:
    colours, faint = smoothed(planes.clip(-255, 510)), FAINT + NOISE_SHARE * noise
    grey = np.pad(colours.mean(0), 1, "edge")
    dy, dx = (grey[2:, 1:-1] - grey[:-2, 1:-1]) / 2, (grey[1:-1, 2:] - grey[1:-1, :-2]) / 2
    slopes = dy, dx, (dy + dx) * 0.5**0.5, (dy - dx) * 0.5**0.5
    # One plane at a time, as the temporaries of all would set the task's peak of memory.
    pooled = [smoothed(smoothed(np.maximum(sign * s, 0)), 2) for sign in (1, -1) for s in slopes]
    scale = 1 / (np.sqrt(sum(plane * plane for plane in pooled)) + faint)
    features = np.zeros((16, *dy.shape), np.uint8)
    for index, plane in enumerate(pooled):
        features[index] = plane * (POOLED_SCALE * scale)
    for index, slope in enumerate(slopes, len(pooled)):
        features[index] = (128 + slope * (SHARP_SCALE * scale)).clip(0, 255)
    features[12:15] = (COLOUR_SCALE * colours + 20).clip(0, 255)
    return np.ascontiguousarray(np.moveaxis(features, 0, -1))
