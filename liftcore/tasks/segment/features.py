"""An image as the colour models and the edge weights see it, with its channels first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.tasks import fields

Floats = NDArray[np.float32]

# Of the range. A logarithm makes a shadow shift all channels alike; this keeps black from ruling.
DARK = 0.3

# Shading changes lightness more than hue, so hue counts this much more.
CHROMA_GAIN = 2.0

# An edge's weight falls by e where its squared contrast is this many times the mean.
CONTRAST = 2.0
LEAST_WEIGHT = 0.08


def colour_features(
    pixels: NDArray[Any], limits: tuple[NDArray[Any], NDArray[Any]], mask: NDArray[np.bool_] | None
) -> Floats:
    """Return (channel, grid), with a total variance of 1. Values beyond `limits` are outliers."""
    if mask is not None:
        pixels = fields.nearest_known(pixels, mask)
    some = grid_inputs.sample(pixels, whole_axes=1).clip(*limits).astype(np.float64)
    low, high = some.min(0), some.max(0)
    colours = slice(3 if pixels.shape[-1] in (3, 4) else 0)
    low[colours], high[colours] = (
        low[colours].min(initial=np.inf),
        high[colours].max(initial=-np.inf),
    )
    features = np.empty((pixels.shape[-1], *pixels.shape[:-1]), np.float32)
    precise = np.result_type(pixels.dtype, np.float32).type
    for index, feature in enumerate(features):
        with np.errstate(over="ignore"):
            shifted = pixels[..., index] - precise(low[index])
            feature[:] = shifted / precise(high[index] - low[index] or 1)
    np.log(np.add(features.clip(-DARK / 2, 2, out=features), DARK, out=features), out=features)
    if colours.stop:
        features[colours] -= (1 - 1 / CHROMA_GAIN) * features[colours].mean(0)
    variance = grid_inputs.sample(np.moveaxis(features, 0, -1), whole_axes=1).var(0).sum()
    features /= np.sqrt(variance) if variance > 1e-12 else 1
    return features


def squared_contrast(features: Floats, spacing: Sequence[float]) -> Floats:
    """Return the squared length of the forward differences at each pixel."""
    total = np.zeros(features.shape[1:], np.float32)
    for axis, step in enumerate(spacing):
        rises = np.diff(features, axis=axis + 1)
        squared = np.einsum("c...,c...->...", rises, rises)
        total[(*[slice(None)] * axis, slice(-1))] += squared * np.float32(step**-2)
    return total


def contrast_weights(squared: Floats) -> Floats:
    """Return about 1 in flat areas, and little where the contrast is far above the usual."""
    usual = CONTRAST * float(squared.mean()) or 1.0
    return np.asarray(np.exp(squared * np.float32(-1 / usual)) + np.float32(LEAST_WEIGHT))
