"""The regularisers of `stereo`, with weights that follow the image's edges."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import Regularizer, TruncatedLinear
from liftcore.runtime.cpu import Cpu
from liftcore.tasks import images, label_models
from liftcore.tasks.images import Planes
from liftcore.tasks.stereo.cost import View

LEAST_WEIGHT, EXTRA_WEIGHT = 0.025, 0.3

# Under the truncated term, the tallest jump costs as much as this many steps of weight 1. A step's
# weight is STEP_WEIGHT where the disparities span USUAL_SPAN of the image's size. A flatter scene
# can bear more, up to a factor of MOST_GAIN, and a steep one would get terraces.
JUMP, STEP_WEIGHT, USUAL_SPAN, MOST_GAIN = 10.0, 2.3, 0.058, 2.5

# The energy is counted in these units, so that the tallest jump fits a byte. Under a heavier weight
# they are fewer, down to the least that leaves the matching cost enough digits.
UNITS, FEWEST_UNITS = 78.0, 26.0

# A lighter weight is not rounded, as its edges would come to nothing.
LIGHTEST_WHOLE = 0.25

MOST_STEPS = 16

# The share of the weights that a view in blocks takes.
BLOCK_WEIGHT = 0.43


def units(weight: float) -> float:
    return max(UNITS / max(weight, 1), FEWEST_UNITS)


def edge_weights(planes: Planes, weight: float) -> list[NDArray[np.float64]]:
    return images.edge_weights(planes[:3], weight, LEAST_WEIGHT, EXTRA_WEIGHT)


def steps_of_a_jump(span: float | None) -> int:
    """`span` is that of most disparities, over the root of the image's area, if it is known."""
    gain = 1.0 if span is None else min(float((USUAL_SPAN / max(span, 1e-6)) ** 0.8), MOST_GAIN)
    return min(round(JUMP / (STEP_WEIGHT * gain)), MOST_STEPS)


def is_whole(model: str, view: View, weight: float) -> bool:
    """Tell whether the term is in whole units that fit a byte."""
    return model == "truncated" and LIGHTEST_WHOLE <= weight <= (UNITS + 1e-9) / view.units


def _between_blocks(weights: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """An edge between blocks stands for two in a row, and a jump would take the weaker."""
    down, across = np.pad(weights, [(0, 0), *((0, n % 2) for n in weights.shape[1:])], "edge")
    weaker = np.minimum(
        [down[1::2, ::2], across[::2, 1::2]], [down[1::2, 1::2], across[1::2, 1::2]]
    )
    return np.asarray(np.ceil(np.float32(BLOCK_WEIGHT) * weaker), np.uint8)


def regularizer(
    model: str, view: View, rows: slice, weight: float, span: float | None, threads: int
) -> Regularizer:
    """Return the term for some rows of a view, with the edges to the next row."""
    limit = steps_of_a_jump(span) if model == "truncated" else JUMP
    step, plain = view.units * weight * JUMP / limit, LEAST_WEIGHT + EXTRA_WEIGHT
    weights: Any
    if is_whole(model, view, weight):
        table = step * (LEAST_WEIGHT + EXTRA_WEIGHT * np.exp(np.arange(256) / -40))
        cpu, weights = Cpu(threads), np.empty((2, *view.own.grid), np.uint8)
        whole = np.rint(table).clip(0, 255 // limit).astype(np.uint8)
        cpu.kernels("stereo/pictures").launch("weigh_edges", view.own.struct(cpu), whole, weights)
        weights = _between_blocks(weights) if view.block > 1 else weights
        return TruncatedLinear(list(weights[:, rows]), limit)
    weights = edge_weights(view.own.planes[:, rows.start : rows.stop + 1], step)
    grid = rows.stop - rows.start, view.shape[1]
    return label_models.regularizer(
        model,
        [each[: grid[0]] for each in weights],
        grid,
        step=1,
        limit=limit,
        steepness=view.units * plain,
    )
