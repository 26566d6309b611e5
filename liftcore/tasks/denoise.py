"""Removes noise and outliers, and fills in missing values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore import checks
from liftcore.backends import machine
from liftcore.pieces import QuadraticPieces
from liftcore.regularizers import TV
from liftcore.result import Result
from liftcore.solvers import grid_inputs
from liftcore.solvers.lifting import Lifting
from liftcore.solvers.loop import Callback, SolveOptions
from liftcore.solvers.sublabel import SublabelLifting
from liftcore.tasks import fields, outliers
from liftcore.tasks.job import Job, joined

Map = NDArray[np.float64]

FITS = ("auto", "quadratic", "truncated-quadratic", "truncated-linear")

# The best weight for a quadratic fit, in standard deviations of the noise, for one to three axes.
NOISE_WEIGHTS = (2.0, 0.75, 0.45)

FILLING_WEIGHT = 1e-3  # of the range

LABELS = 64
LABELLING_TIME_SHARE = 0.7
REFINING_TOL, REFINING_MAX_ITER = 1e-2, 1000

# How strongly the refinement holds a missing or rejected value to its label.
LABEL_TRUST = 0.05

BYTES_PER_PIXEL = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoiseResult(Result):
    """A Result in the image's own scale. After a truncated fit, `solution` is refined.

    Attributes
    ----------
    certified
        The solver's answer. `energy`, `lower_bound` and `gap` are about this.
    outliers
        True where the image's value was rejected.
    fit, weight, threshold
        What was used, given or not. A quadratic fit has no threshold.
    """

    certified: Map = field(repr=False)
    outliers: NDArray[np.bool_] = field(repr=False)
    fit: str
    weight: float
    threshold: float | None


class Model(NamedTuple):
    fit: str
    weight: float
    threshold: float | None
    smoothing: float  # the weight of the quadratic solve
    spacing: list[float]


def denoise(
    image: ArrayLike,
    weight: float | None = None,
    *,
    fit: str = "auto",
    threshold: float | None = None,
    spacing: ArrayLike | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> DenoiseResult:
    """Minimise a fit to `image` plus ``weight * TV``. docs/denoise.md has the energies.

    Parameters
    ----------
    image
        One to three grid axes, of any range. NaN marks a missing value, which is filled in.
        Channels are denoised one by one.
    weight
        Multiplies the regulariser: more is smoother. By default it follows the image and its noise.
    fit
        For a difference d to the image: "quadratic" is ``d**2 / 2``, "truncated-quadratic" is
        ``min(|d|, threshold)**2 / 2``, and "truncated-linear" is ``min(|d|, threshold)``. "auto"
        is the last if a threshold is given, or if there are outliers or missing values and no
        weight is given; else the first.
    threshold
        Where a truncated fit stops growing, in the image's units.
    spacing
        As for `Lifting`. Only its ratios count.
    channel_axis
        None for no channels. "auto" takes a third or fourth, last axis of length 3 or 4.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`. The callback sees one channel's unrefined results.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("fit", fit, FITS)
    weight = None if weight is None else checks.weight("weight", weight)
    if threshold is not None and (fit == "quadratic" or not checks.weight("threshold", threshold)):
        raise ValueError(f"threshold must be above 0, and go with a truncated fit, got {threshold}")
    pixels, axis = fields.channels_last("image", image, channel_axis)
    steps = grid_inputs.relative_spacing(spacing, pixels.shape[:-1])
    needed = BYTES_PER_PIXEL * pixels[..., 0].size + 40 * pixels.size
    machine.require_memory(needed, f"denoising shape {pixels.shape[:-1]}", "crop the image")
    planes = np.moveaxis(pixels, -1, 0).astype(np.float64, order="C")
    shown = pixels[..., 0] if axis is None else np.moveaxis(pixels, -1, axis)
    checks.refuse("image", shown, np.abs(shown) > np.float64(1e100), "NaN or below 1e100 in size")
    if any(np.isnan(plane).all() for plane in planes):
        raise ValueError("image must have a value that is not NaN, in each channel")

    surveys = [outliers.survey(plane) for plane in planes]
    model = _choose_model(surveys, pixels.shape[:-1], fit, weight, threshold, steps)
    parts = [
        _denoise_plane(job, plane, survey, model, index / len(planes), 1 / len(planes))
        for index, (plane, survey) in enumerate(zip(planes, surveys, strict=True))
    ]

    def assembled(maps: list[NDArray[Any]]) -> NDArray[Any]:
        return maps[0] if axis is None else np.stack(maps, axis)

    return job.finish(
        DenoiseResult,
        joined([result for result, _, _ in parts]),
        certified=assembled([result.solution for result, _, _ in parts]),
        solution=assembled([refined for _, refined, _ in parts]),
        outliers=assembled([rejected for _, _, rejected in parts]),
        fit=model.fit,
        weight=model.weight,
        threshold=model.threshold,
    )


def _choose_model(
    surveys: list[outliers.Survey],
    grid: tuple[int, ...],
    fit: str,
    weight: float | None,
    threshold: float | None,
    spacing: list[float],
) -> Model:
    axes = fields.long_axes(grid)
    noise = float(np.mean([survey.noise for survey in surveys]))
    span = max(survey.high - survey.low for survey in surveys) or noise or 1.0
    smoothing = NOISE_WEIGHTS[axes - 1] * noise
    if fit == "auto":
        faulty = weight is None and any(survey.faulty for survey in surveys)
        fit = "truncated-linear" if faulty or threshold is not None else "quadratic"
    if fit == "quadratic":
        # Without noise, holes still need some weight to be filled.
        holes = any(survey.faulty for survey in surveys)
        weight = (smoothing or holes * FILLING_WEIGHT * span) if weight is None else weight
        return Model(fit, weight, None, weight, spacing)
    if fit == "truncated-linear":
        threshold = threshold or max(0.5 * span, 4 * noise)
        usual = (1.5, 0.6, 0.4)[axes - 1]
    else:
        threshold = threshold or max(0.15 * span, 3 * noise)
        usual = threshold / (2 * axes)  # the least at which no lone value survives
    weight = usual if weight is None else weight
    return Model(fit, weight, threshold, smoothing * weight / usual, spacing)


def _denoise_plane(
    job: Job, plane: Map, survey: outliers.Survey, model: Model, begin: float, share: float
) -> tuple[Result, Map, NDArray[np.bool_]]:
    """Return the certified result, the final answer and the outliers, in a share of the time."""
    known = ~np.isnan(plane)
    if model.threshold is None:
        solver, origin = _quadratic(job, np.where(known, plane, survey.low), known * 1.0, model)
        result = job.solve(solver, begin + share, origin)
        return result, result.solution, np.zeros_like(known)

    labels = outliers.labels(survey, LABELS)
    what = f"denoising shape {plane.shape} with a truncated fit"
    machine.require_memory(4 * plane.size * len(labels), what, "crop the image")
    cost = outliers.truncated_cost(plane, labels, model.threshold, model.fit.endswith("quadratic"))
    regularizer = TV(model.weight, isotropic=False)
    lifting = Lifting(cost, regularizer, labels, model.spacing, **job.place)
    del cost
    result = job.solve(lifting, begin + share * LABELLING_TIME_SHARE)

    kept = outliers.inliers(plane, result.solution, labels, survey)
    guess = np.where(kept, plane, result.solution)
    solver, origin = _quadratic(job, guess, np.where(kept, 1, LABEL_TRUST), model)
    refined = job.solve_roughly(solver, begin + share, REFINING_TOL, REFINING_MAX_ITER).solution
    return result, refined + origin, known & ~kept


def _quadratic(job: Job, values: Map, trust: Map, model: Model) -> tuple[SublabelLifting, float]:
    """A convex cost needs a single interval. Also returns what to add to the solver's answer."""
    low, high = float(values.min()), float(values.max())
    origin, half = low / 2 + high / 2, high / 2 - low / 2 or 1.0
    centred, trust = values[..., None] - origin, trust[..., None]
    cost = QuadraticPieces(trust / 2, -trust * centred, trust * centred**2 / 2)
    labels = [-half, half]
    return SublabelLifting(
        cost, TV(model.smoothing), labels, None, model.spacing, **job.place
    ), origin
