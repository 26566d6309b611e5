"""The regularisers of `stereo`, with weights that follow the image's edges."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import Regularizer
from liftcore.tasks import images, label_models
from liftcore.tasks.images import Planes

Map = NDArray[np.float64]

LEAST_WEIGHT, EXTRA_WEIGHT = 0.025, 0.3

# Under the truncated term, the tallest jump costs as much as this many steps of weight 1. A step's
# weight is STEP_WEIGHT where the disparities span USUAL_SPAN of the image's size. A flatter scene
# can bear more, up to a factor of MOST_GAIN, and a steep one would get terraces.
JUMP, STEP_WEIGHT, USUAL_SPAN, MOST_GAIN = 10.0, 2.3, 0.058, 2.5


def edge_weights(planes: Planes, weight: float) -> list[Map]:
    return images.edge_weights(planes[:3], weight, LEAST_WEIGHT, EXTRA_WEIGHT)


def step_weight(span: float | None) -> float:
    """`span` is that of most disparities, over the root of the image's area, if it is known."""
    if span is None:
        return STEP_WEIGHT
    return STEP_WEIGHT * min(float((USUAL_SPAN / max(span, 1e-6)) ** 0.8), MOST_GAIN)


def regularizer(
    model: str, weights: list[Map], grid: tuple[int, ...], span: float | None
) -> Regularizer:
    step = step_weight(span) if model == "truncated" else 1.0
    weights = [np.multiply(step, each, out=each) for each in weights]
    plain = LEAST_WEIGHT + EXTRA_WEIGHT  # of an edge in a plain area, for a weight of 1
    return label_models.regularizer(
        model, weights, grid, step=1, limit=JUMP / step, steepness=plain
    )
