"""Undoes what is known to have happened to an image: holes, blur, shrinking and quantisation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.result import Result
from liftcore.operators import Convolution, Downsampling, convolution, sampling
from liftcore.tasks import fields
from liftcore.tasks.job import Job
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.priors import Picture, Prior, RestoreResult

BOUNDARIES = tuple("unknown" if name == "valid" else name for name in convolution.BOUNDARIES)

# Where there is no noise to remove, curvature tells more than jumps do.
FILLING_SECOND = 0.5

LEAST_NOISE = 1e-3  # of the range: that of 8 bits
LINEAR_FIT_WEIGHT = 0.125

# More distinct values than this are not levels of a quantiser.
MOST_LEVELS = 2**16


def _finish(
    job: Job, picture: Picture, prior: Prior, operator: Any = None, crop: Any = ..., **options: Any
) -> RestoreResult:
    def shown(result: Result) -> dict[str, Any]:
        return {"solution": picture.as_given(result.solution[crop])}

    solver = prior.solver(picture.values, operator, channel_axis=-1, **options, **job.place)
    return job.finish(RestoreResult, job.solve(solver, shown=shown), weight=prior.weight)


def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    model: str = "tgv",
    spacing: ArrayLike | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Fill in the pixels where `mask` is true or `image` is NaN. All others stay as they are.

    `model` is "tgv", "tv" or "huber". The other arguments are those of `denoise`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    picture = Picture(image, channel_axis)
    needed = priors.solver_bytes(
        model, picture.sizes()._replace(uneven_trust=True), has_margin=True
    )
    picture.require_memory("inpainting", needed + 8 * picture.view.size)
    picture.load(mask)
    steps = grid_inputs.relative_spacing(spacing, picture.grid)
    prior = Prior(model, 1.0, picture.span(), FILLING_SECOND)
    return _finish(job, picture, prior, fit="equality", initial=picture.filled(), spacing=steps)


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    weight: float | None = None,
    *,
    model: str = "tgv",
    fit: str = "quadratic",
    boundary: str = "unknown",
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Find the sharp image that `kernel` has blurred into `image`.

    Parameters
    ----------
    kernel
        The point spread function, with the image's axes. It is scaled to a sum of 1.
    weight
        Multiplies the regulariser: more is smoother. By default it follows the noise.
    model
        "tgv", "tv", "huber" or "tvq".
    fit
        "quadratic" for Gaussian noise, or "linear" for impulses such as salt and pepper.
    boundary
        What lay beyond the image: "unknown", as for a photograph; or "reflect", "wrap" or
        "constant" (zeros), if it is known.
    image, channel_axis, tol, max_iter, time_limit, callback, progress, device, threads
        As for `denoise`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.MODELS)
    checks.choice("fit", fit, list(priors.FITS))
    checks.choice("boundary", boundary, BOUNDARIES)
    weight, taps = priors.given_weight(weight), checks.finite_array("kernel", kernel).astype(float)
    picture = Picture(image, channel_axis)
    if taps.ndim != len(picture.grid) or not taps.sum() > 1e-9 * np.abs(taps).sum():
        raise ValueError(
            f"kernel must have the image's {len(picture.grid)} axes and a sum above 0, got shape "
            f"{taps.shape} and sum {taps.sum():g}"
        )
    taps /= taps.sum()
    crop: Any = ...
    if boundary == "unknown":
        larger = tuple(n + size - 1 for n, size in zip(picture.grid, taps.shape, strict=True))
        operator = Convolution(taps, larger, "valid")
        ends = zip(taps.shape, picture.grid, strict=True)
        crop = tuple(slice((size - 1) // 2, (size - 1) // 2 + n) for size, n in ends)
    else:
        operator = Convolution(taps, picture.grid, boundary)
    picture.require_memory(
        "deblurring", priors.solver_bytes(model, picture.sizes(operator), priors.FITS[fit])
    )
    picture.load()

    span = picture.span()
    if weight is None and fit == "linear":
        weight = priors.usual_weight(model, LINEAR_FIT_WEIGHT, picture.channels, 0.05 * span)
    elif weight is None:
        noise = float(np.mean([fields.noise_level(plane) for plane in picture.planes]))
        noise = max(noise, LEAST_NOISE * span)
        for_tv = 0.75 * noise * math.sqrt(noise / span)
        weight = priors.usual_weight(model, for_tv, picture.channels, 0.05 * span)
    return _finish(job, picture, Prior(model, weight, span), operator, crop, fit=priors.FITS[fit])


def zoom(
    image: ArrayLike,
    factor: int | Sequence[int],
    *,
    method: str = "average",
    model: str = "tgv",
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Enlarge `image`: find the most regular one that shrinks to it.

    `factor` and `method` are those of `operators.Downsampling`, and `model` is "tgv", "tv" or
    "huber". The other arguments are those of `denoise`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    picture = Picture(image, channel_axis)
    factors = sampling.whole_factors(factor, len(picture.grid))
    larger = tuple(n * times for n, times in zip(picture.grid, factors, strict=True))
    operator = Downsampling(larger, factors, method)
    picture.require_memory("zooming", priors.solver_bytes(model, picture.sizes(operator)))
    picture.load()
    # Cosines ring at edges, which only a term that likes jumps takes away.
    prior = Prior(
        model, 1.0, picture.span(), FILLING_SECOND if method == "average" else priors.SECOND
    )
    return _finish(job, picture, prior, operator, fit="equality")


def dequantize(
    image: ArrayLike,
    step: float | None = None,
    weight: float | None = None,
    *,
    model: str = "tgv",
    spacing: ArrayLike | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> RestoreResult:
    """Remove banding: smooth `image`, but move no value by more than half of `step`.

    `step` is the distance between the quantiser's levels; by default, that between the image's
    values. `model` is "tgv", "tv" or "huber". The other arguments are those of `denoise`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    weight, picture = priors.given_weight(weight), Picture(image, channel_axis)
    picture.require_memory(
        "dequantising", priors.solver_bytes(model, picture.sizes(), has_margin=True)
    )
    picture.load()
    step = _level_step(picture) if step is None else checks.weight("step", step)
    span, steps = picture.span(), grid_inputs.relative_spacing(spacing, picture.grid)
    if weight is None:
        for_tv = step * min(max(1.8 * step / span, 0.1), 0.5)
        weight = priors.usual_weight(model, for_tv, picture.channels, step)
    return _finish(job, picture, Prior(model, weight, span), margin=step / 2, spacing=steps)


def _level_step(picture: Picture) -> float:
    """Levels that were rounded to whole numbers are a little uneven, and some may be unused."""
    steps = np.concatenate([np.diff(np.unique(p[~np.isnan(p)])) for p in picture.planes])
    if len(steps) > MOST_LEVELS * picture.channels:
        raise ValueError("step must be given: the image has too many distinct values to show it")
    return float(steps[steps < 1.5 * np.quantile(steps, 0.25)].mean()) if len(steps) else 0.0
