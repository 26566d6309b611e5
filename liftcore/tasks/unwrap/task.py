"""Recovers a phase that is known only up to whole turns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.core.regularizers import TV
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.solvers import lifting
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks import fields
from liftcore.tasks.job import Job, labelling_bytes
from liftcore.tasks.unwrap import phase_trend

Map = NDArray[np.float64]

TURN = 2 * math.pi
LABELS_PER_TURN = 8
FIRST_TURNS, MOST_TURNS = 3, 48

# A pixel without signal still follows its own phase a little.
LEAST_TRUST = 0.01

# A slight pull to the trend, without which each answer would tie with its shifts by a turn.
TIE = 0.3

BYTES_PER_PIXEL = 50  # and three copies of the weights


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseResult(Result):
    """A Result whose `solution` is the wrapped phase plus the turns that bring it near `certified`.

    Attributes
    ----------
    certified
        The solver's answer: the trend plus eighths of a turn. The figures are about this.
    trend
        The smooth guess from which the regulariser measures.
    """

    certified: Map = field(repr=False)
    trend: Map = field(repr=False)


def unwrap_phase(
    wrapped: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    magnitude: ArrayLike | None = None,
    weight: float = 1.0,
    spacing: ArrayLike | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> PhaseResult:
    """Add whole turns to each pixel, so that the phase becomes as continuous as it can be.

    docs/unwrap.md has the energy. Each connected part of the answer has its mean, weighted by the
    magnitude, within half a turn of zero.

    Parameters
    ----------
    wrapped
        Radians, on one to three axes. NaN marks a pixel to leave out.
    mask
        True for the pixels that take part. The others are NaN in the solution.
    magnitude
        The signal's strength at each pixel, on any scale. Weak pixels count less.
    weight
        Multiplies the regulariser, which already follows the noise.
    spacing
        As for `Lifting`. Only its ratios count.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`. The callback sees results like `certified`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    weight = checks.weight("weight", weight)
    given = fields.channels_last("wrapped", wrapped, None)[0][..., 0]
    _require_memory(given.shape, FIRST_TURNS, job.device)
    steps, inside = grid_inputs.relative_spacing(spacing, given.shape), ~np.isnan(given)
    if (chosen := grid_inputs.grid_mask(mask, given.shape)) is not None:
        inside &= chosen
    fields.refuse_unless_finite("wrapped", given, inside)
    phase, trust = np.where(inside, given, 0).astype(np.float64), _trust(magnitude, inside)
    if period := likely_period(np.where(inside, phase, np.nan)):
        warn_caller(
            f"wrapped is taken as radians, but seems to wrap every {period:.4g}: if so, multiply "
            f"it by 2 * pi / {period:.4g}",
            UserWarning,
        )

    noise = phase_trend.noise_level(phase, trust)
    trend, edges = phase_trend.trend(phase, trust, noise, job.threads)
    parts = _Parts(inside, trust)
    trend += parts.spread(np.angle(parts.mean(np.exp(1j * (phase - trend)))))
    trend -= parts.turns_from_zero(trend)
    strength = weight * (0.1 + 0.3 * noise)
    regularizer = TV([strength * edge for edge in edges], isotropic=False)
    turns = FIRST_TURNS
    while True:
        labels = np.linspace(-turns / 2, turns / 2, turns * LABELS_PER_TURN + 1) * TURN
        cost = _cost(phase - trend, trust, labels, TIE * strength / max(given.shape))
        solver = Lifting(
            cost, regularizer, labels, steps, None if inside.all() else inside, **job.place
        )
        del cost
        result = job.solve(solver, shown=lambda result: {"solution": result.solution + trend})
        crowded = parts.mean(np.abs(result.solution - trend) > labels[-2]) > 1e-3
        if result.status != "converged" or not crowded.any() or turns >= MOST_TURNS:
            break
        turns *= 2
        _require_memory(given.shape, turns, job.device)

    solution = phase + TURN * np.rint((result.solution - phase) / TURN)
    shift = parts.turns_from_zero(solution)
    maps = {"solution": solution, "certified": result.solution, "trend": trend}
    return job.finish(PhaseResult, result, **{name: part - shift for name, part in maps.items()})


def likely_period(values: NDArray[Any]) -> float | None:
    """Return the period at which `values` wrap, if that is clearly not a turn."""
    known = values[np.isfinite(values)]
    span = float(known.max()) - float(known.min()) if known.size else 0.0
    if span == 0 or 0.9 * TURN < span < 1.01 * TURN:
        return None
    steps = np.concatenate(
        [np.abs(np.diff(values * 1.0, axis=a)).ravel() for a in range(values.ndim)]
    )
    # Unlike a step's, the values beside a wrap reach both ends, and fill the range between.
    varied = known[known != 0]  # a blank background says nothing
    filled = np.histogram(varied, 8)[0].min() > 0.01 * varied.size
    wraps = np.count_nonzero(steps > 0.9 * span)
    if not filled or wraps < max(1e-3 * varied.size, 4):
        return None
    if span < TURN and wraps < np.count_nonzero(np.abs(steps - span / 2) < 0.1 * span):
        return None  # it may be noise in radians
    if span < 100 or np.any(known != np.rint(known)):
        return span
    power = 2.0 ** math.ceil(math.log2(span))  # scanners store a turn as so many bits
    return power if span > 0.98 * power else span + 1


def _require_memory(grid: tuple[int, ...], turns: int, device: str) -> None:
    needed = labelling_bytes(lifting.peak_bytes, grid, turns * LABELS_PER_TURN + 1, device)
    needed += (BYTES_PER_PIXEL + 24 * len(grid)) * math.prod(grid)
    machine.require_memory(needed, f"unwrapping shape {grid}", "crop it")


def _trust(magnitude: object, inside: NDArray[np.bool_]) -> Map:
    """From 0 to 1, which the strongest tenth of the signal reaches."""
    if magnitude is None:
        return inside.astype(np.float64)
    array = checks.real_array("magnitude", magnitude)
    if array.shape != inside.shape:
        raise ValueError(f"magnitude must have wrapped's shape {inside.shape}, got {array.shape}")
    array = checks.weights("magnitude", np.where(inside, array, 0)).astype(np.float64)
    if not array.any():
        return inside.astype(np.float64)
    strong = np.quantile(array[array > 0], 0.9)
    return np.asarray(inside * np.maximum(np.minimum(array, strong) / strong, LEAST_TRUST))


def _cost(residual: Map, trust: Map, labels: Map, tie: float) -> NDArray[np.float32]:
    """trust * (1 - cos(label - residual) + tie * |label|), as a product of matrices."""
    pixels = np.stack([trust, -trust * np.cos(residual), -trust * np.sin(residual)], -1)
    waves = np.stack([1 + tie * np.abs(labels), np.cos(labels), np.sin(labels)])
    return np.asarray(pixels.astype(np.float32) @ waves.astype(np.float32))


class _Parts:
    """The mask's connected parts. Nothing ties the turns of one to those of another."""

    def __init__(self, inside: NDArray[np.bool_], trust: Map) -> None:
        from scipy import ndimage

        self._index, self._trust, self._inside = ndimage.label(inside)[0], trust, inside

    def mean(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.kind == "c":
            return np.asarray(self.mean(values.real) + 1j * self.mean(values.imag))
        weighted = np.where(self._inside, values, 0) * self._trust
        totals = (np.bincount(self._index.ravel(), w.ravel()) for w in (weighted, self._trust))
        return np.asarray(next(totals) / np.maximum(next(totals), LEAST_TRUST))

    def spread(self, per_part: NDArray[Any]) -> Map:
        return np.asarray(per_part[self._index])

    def turns_from_zero(self, values: Map) -> Map:
        return self.spread(TURN * np.rint(self.mean(values) / TURN))
