"""Chooses the weights for fit_tensors that make an unbiased estimate of the tensors' error least.

That is Stein's estimate: the distance to the noisy fit, plus twice the share of the noise that the
answer follows. One simulated noise image measures that share.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.manifold_tv.embedding import Array
from liftcore.tasks import scales
from liftcore.tasks.noise import white_deviation
from liftcore.tasks.tensors import voxel_fit
from liftcore.tasks.tensors.gradients import GradientTable, as_matrices

SAMPLE_VOXELS = 2**15

# In the noise's pull on a channel.
FIRST_WEIGHT, GROWTH, MOST_TRIALS = 0.25, 1.5, 12

# TV shrinks every edge. A second fit can smooth harder, and spare the edges of the first.
BOOSTS = 1.5, 2.5, 4.0
EDGE_SIZE = 1.5  # in the noise's size

PROBE_SIZE = 0.2

# Voxels with less unweighted signal than this many times the noise are background.
LEAST_SIGNAL = 4
BRIGHT_SHARE = 0.1

# Of the largest signal. Less is rounding.
LEAST_NOISE = 1e-6

FEWEST_SPARE_IMAGES = 3


def _noise(signals: Array, expected: Array, inside: NDArray[np.bool_]) -> float:
    """Return the signals' standard deviation, from the residuals or else from the neighbours.

    Dim voxels are left out: they may be background, whose noise a scanner has often suppressed.
    """
    brightness = expected.max(1)
    bright = brightness >= BRIGHT_SHARE * np.percentile(brightness, 99)
    if (spare := signals.shape[1] - 7) >= FEWEST_SPARE_IMAGES:
        squares = np.sum((signals - expected)[bright] ** 2, 1)
        return math.sqrt(np.median(squares) / (spare * (1 - 2 / (9 * spare)) ** 3))
    images = np.full((*inside.shape, signals.shape[1]), np.nan)
    images[inside] = np.where(bright[:, None], signals, np.nan)
    return float(np.median([white_deviation(image) for image in np.moveaxis(images, -1, 0)]))


class Choice(NamedTuple):
    weight: float
    boost: float | None = None  # None if a second fit gains nothing
    edge: float = 0.0

    def around_edges(self, first_fit: Array, spacing: list[float]) -> Array:
        """`first_fit` is NaN outside the mask."""
        assert self.boost is not None
        squares = np.zeros(first_fit.shape[:-2])
        for axis, step in enumerate(spacing):
            rises = np.diff(first_fit, axis=axis, append=first_fit.take([-1], axis))
            squares += np.nan_to_num(np.sum((rises / (step * self.edge)) ** 2, (-2, -1)))
        return self.boost * self.weight / (1 + squares)


def choose(
    table: GradientTable,
    scan: NDArray[Any],
    fits: Array,
    inside: NDArray[np.bool_],
    weighted: bool,
    spacing: list[float],
    smooth: Callable[[Array, Any], Array],
) -> Choice:
    """`smooth` takes tensors and a weight."""
    measured, logs = scan[inside][:, table.used].astype(np.float64), fits[inside] @ table.design.T
    level = math.log(largest := scales.usual_range(measured).high)
    measured, expected = measured / largest, np.exp(np.minimum(logs - level, 1))
    if not (noise := _noise(measured, expected, inside)) > LEAST_NOISE:
        return Choice(0.0)
    signs, channels = (
        np.random.default_rng(0).choice([-1.0, 1.0], measured.shape),
        0 * fits[..., :6],
    )
    errors = signs * noise / np.maximum(expected, noise)
    channels[inside] = voxel_fit.solve(table, errors, (expected + 1e-300) ** weighted)[:, :6]
    tissue = inside & (fits[..., 6] - level > math.log(LEAST_SIGNAL * noise))
    tissue = tissue if tissue.any() else inside
    size, pull = (
        float(np.median(np.linalg.norm(channels[tissue] @ matrix, axis=1)))
        for matrix in (np.eye(6), table.metric / math.sqrt(6))
    )
    noisy, probe = as_matrices(fits[..., :6]), as_matrices(channels)
    pair = noisy, noisy + PROBE_SIZE * probe

    def risk(answer: Array, moved: Array) -> float:
        each = (answer - noisy) ** 2 + 2 / PROBE_SIZE * probe * (moved - answer)
        return float(each[tissue].sum())

    best, least, first_fits, misses = Choice(0.0), math.inf, list(pair), 0
    for trial in range(MOST_TRIALS):
        weight, misses = pull * FIRST_WEIGHT * GROWTH**trial, misses + 1
        answers = [smooth(tensors, weight) for tensors in pair]
        if (value := risk(*answers)) < least:
            best, least, first_fits, misses = Choice(weight), value, answers, 0
        if misses == 2:
            break
    for boost in BOOSTS if size else ():
        choice = Choice(best.weight, boost, EDGE_SIZE * size)
        weights = [choice.around_edges(first, spacing) for first in first_fits]
        if (value := risk(*map(smooth, pair, weights))) < least:
            best, least = choice, value
    return best
