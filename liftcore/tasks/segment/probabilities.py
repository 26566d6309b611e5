"""The cost of classes whose probabilities the user has, as from a network."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks

# Networks are often sure and wrong, so no probability forbids a class.
LEAST_PROBABILITY = 1e-6

# For the rounding of half precision.
SLACK = 1e-3

# A boundary's price in flat areas of an image, over that without one.
GUIDED_WEIGHT = 3.0


def probability_cost(maps: NDArray[Any], mask: NDArray[np.bool_] | None) -> NDArray[np.float32]:
    """Return minus their logarithms. A single map is the probability of class 1."""
    inside = True if mask is None else mask[..., None]
    wrong = ~((maps >= 0) & (maps <= 1 + SLACK)) & inside
    checks.refuse("probabilities", maps, wrong, "from 0 to 1 (scores need a softmax first)")
    cost = np.zeros((*maps.shape[:-1], max(maps.shape[-1], 2)), np.float32)
    np.copyto(cost, maps, "unsafe", where=inside)
    if maps.shape[-1] == 1:
        cost[..., 0] = 1 - cost[..., 0]
    np.log(np.maximum(cost, LEAST_PROBABILITY, out=cost), out=cost)
    return np.negative(cost, out=cost)
