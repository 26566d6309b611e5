"""Unwraps one phase map: a trend, a lifted problem around it, and the fewest jumps in noise."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import warn_caller
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.solvers import lifting
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks import label_models
from liftcore.tasks.job import Job, labelling_bytes
from liftcore.tasks.unwrap import jumps, phase_trend
from liftcore.tasks.unwrap.inputs import LEAST_TRUST
from liftcore.tasks.unwrap.phase_trend import TURN, Map

LABELS_PER_TURN = 8
LABELS = np.linspace(-TURN, TURN, 2 * LABELS_PER_TURN + 1)

# A step above this is a cliff, and costs no more for being higher.
CLIFF = math.pi

# A slight pull to the trend, without which each answer would tie with its shifts by a turn.
TIE = 0.3

# Of the mask. Islands that hold less than this together draw no warning, as most masks have some.
LARGE_PARTS = 0.05

BYTES_PER_PIXEL = 50  # and three copies of the weights


class Surface(NamedTuple):
    figures: Result
    solution: Map
    certified: Map
    trend: Map

    def shifted(self, by: Map) -> Surface:
        return Surface(self.figures, *(part + by for part in self[1:]))


def unwrapped(
    job: Job,
    phase: Map,
    trust: Map,
    model: str,
    weight: float,
    spacing: list[float],
    time_share: float,
) -> Surface:
    """Each connected part has its mean within half a turn of zero. `trust` is 0 outside."""
    inside, noise = trust > 0, phase_trend.noise_level(phase, trust)
    trend, parts = phase_trend.trend(phase, trust, noise, job.threads), Parts(trust)
    trend -= parts.turns_from_zero(trend)
    strength = weight * (0.1 + 0.3 * noise)
    ends = map(phase_trend.edge_ends, range(phase.ndim))
    weights = [strength * np.minimum(trust[a], trust[b]) for a, b in ends]
    sizes = {"step": TURN / LABELS_PER_TURN, "limit": CLIFF, "steepness": 2 * (0.1 + 0.3 * noise)}
    regularizer = label_models.regularizer(model, weights, phase.shape, **sizes)
    del weights
    cost = _cost(phase - trend, trust, LABELS, TIE * strength / max(phase.shape))
    solver = Lifting(
        cost, regularizer, LABELS, spacing, None if inside.all() else inside, **job.place
    )
    del cost
    result = job.solve(
        solver, time_share, shown=lambda result: {"solution": result.solution + trend}
    )

    solution = phase + TURN * np.rint(np.nan_to_num(result.solution - phase) / TURN)
    if noise:
        solution = jumps.fewest_jumps(job, solution, trust)
    found = Surface(result, np.where(inside, solution, np.nan), result.solution, trend)
    return found.shifted(-parts.turns_from_zero(solution))


def require_memory(grid: tuple[int, ...], device: str, echoes: int = 1) -> None:
    needed = labelling_bytes(lifting.peak_bytes, grid, len(LABELS), device)
    needed += (BYTES_PER_PIXEL + 24 * len(grid) + 56 * (echoes - 1)) * math.prod(grid)
    machine.require_memory(needed, f"unwrapping shape {grid}", "crop it")


def _cost(residual: Map, trust: Map, labels: Map, tie: float) -> NDArray[np.float32]:
    """trust * (1 - cos(label - residual) + tie * |label|), as a product of matrices."""
    pixels = np.stack([trust, -trust * np.cos(residual), -trust * np.sin(residual)], -1)
    waves = np.stack([1 + tie * np.abs(labels), np.cos(labels), np.sin(labels)])
    return np.asarray(pixels.astype(np.float32) @ waves.astype(np.float32))


class Parts:
    """The mask's connected parts. Nothing ties the turns of one to those of another."""

    def __init__(self, trust: Map) -> None:
        from scipy import ndimage

        self._index, self._trust, self._inside = ndimage.label(trust > 0)[0], trust, trust > 0

    def mean(self, values: NDArray[Any]) -> NDArray[Any]:
        weighted = np.where(self._inside, values, 0) * self._trust
        totals = (np.bincount(self._index.ravel(), w.ravel()) for w in (weighted, self._trust))
        return np.asarray(next(totals) / np.maximum(next(totals), LEAST_TRUST))

    def spread(self, per_part: NDArray[Any]) -> Map:
        return np.asarray(per_part[self._index])

    def turns_from_zero(self, values: Map) -> Map:
        return self.spread(TURN * np.rint(self.mean(values) / TURN))

    def warn_if_apart(self) -> None:
        sizes = np.bincount(self._index.ravel(), minlength=2)[1:]
        if sizes.max() < (1 - LARGE_PARTS) * sizes.sum():
            warn_caller(
                f"the mask or NaNs leave {len(sizes)} separate parts, which may be whole turns "
                "apart: to tie them, keep the pixels between them and give those a low coherence",
                UserWarning,
            )
