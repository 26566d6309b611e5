"""Undoes what is known to have happened to an image: holes, shrinking and quantisation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.operators import Downsampling, sampling
from liftcore.tasks import fields
from liftcore.tasks.job import Job, task
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.picture import Picture
from liftcore.tasks.restoration.priors import Prior, RestoreResult

# Where there is no noise to remove, curvature tells more than jumps do.
FILLING_SECOND = 0.5


# More distinct values than this are not levels of a quantiser.
MOST_LEVELS = 2**16


def _finish(
    job: Job, picture: Picture, prior: Prior, operator: Any = None, **options: Any
) -> RestoreResult:
    solver = prior.solver(picture.values, operator, channel_axis=-1, **options, **job.place)
    return job.finish(RestoreResult, job.solve(solver, shown=picture.shown), weight=prior.weight)


@task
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

    Parameters
    ----------
    mask
        True for the pixels to fill in.
    model
        The regulariser: "tgv", "tv" or "huber".
    image, spacing, channel_axis
        As for `denoise`.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> lc.inpaint([1, 2, np.nan, np.nan, 5, 6]).solution.round(1)
    array([1., 2., 3., 4., 5., 6.])
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    picture = Picture(image, channel_axis)
    needed = priors.solver_bytes(
        model, picture.sizes()._replace(uneven_trust=True), has_margin=True
    )
    picture.require_memory("inpainting", needed + 8 * picture.view.size)
    picture.load(mask)
    picture.set_strays_aside(replace=False)
    if not np.isnan(picture.values).any():
        warn_caller("there is nothing to fill in: mark pixels by a mask, or as NaN", UserWarning)
    steps = grid_inputs.relative_spacing(spacing, picture.grid)
    prior = Prior(model, 1.0, picture.span(), FILLING_SECOND)
    return _finish(job, picture, prior, fit="equality", initial=picture.filled(), spacing=steps)


@task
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

    Parameters
    ----------
    factor, method
        As for `operators.Downsampling`.
    model
        The regulariser: "tgv", "tv" or "huber".
    image, channel_axis
        As for `denoise`.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> small = np.random.default_rng(0).random((8, 8))
    >>> lc.zoom(small, 2).solution.shape
    (16, 16)
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    picture = Picture(image, channel_axis)
    factors = sampling.whole_factors(factor, len(picture.grid))
    larger = tuple(n * times for n, times in zip(picture.grid, factors, strict=True))
    operator = Downsampling(larger, factors, method)
    picture.require_memory("zooming", priors.solver_bytes(model, picture.sizes(operator)))
    picture.load()
    picture.set_strays_aside(replace=False)
    # Cosines ring at edges, which only a term that likes jumps takes away.
    prior = Prior(
        model, 1.0, picture.span(), FILLING_SECOND if method == "average" else priors.SECOND
    )
    return _finish(job, picture, prior, operator, fit="equality")


@task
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

    Parameters
    ----------
    step
        The distance between the quantiser's levels; by default, that between the image's values.
    weight
        Multiplies the regulariser: more is smoother. The default follows the step, and spares
        texture. Wide bands in a smooth gradient take about twice the step.
    model
        The regulariser: "tgv", "tv" or "huber".
    image, spacing, channel_axis
        As for `denoise`.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> ramp = np.add.outer(np.zeros(16), np.linspace(0, 4, 64))
    >>> result = lc.dequantize(ramp.round(), weight=2)
    >>> print(np.std(result.solution - ramp) < 0.05)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, priors.CONVEX_MODELS)
    weight, picture = priors.given_weight(weight), Picture(image, channel_axis)
    needed = priors.solver_bytes(model, picture.sizes(), has_margin=True)
    picture.require_memory("dequantising", needed + 16 * picture.view.size)
    picture.load()
    if weight is None:
        picture.set_strays_aside(replace=False)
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
