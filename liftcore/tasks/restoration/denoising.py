"""Removes noise and outliers, and fills in missing values."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.loop import Callback, SolveOptions, Solver
from liftcore.core.regularizers import COUPLINGS, TV
from liftcore.core.result import Result
from liftcore.operators.measurement import Sizes
from liftcore.operators.sampling import Identity
from liftcore.solvers import lifting, vector_lifting
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.vector_lifting.solver import VectorLifting
from liftcore.tasks import fields
from liftcore.tasks.job import Job, joined, task
from liftcore.tasks.noise import Noise
from liftcore.tasks.restoration import lipschitz, outliers, priors
from liftcore.tasks.restoration.picture import Picture
from liftcore.tasks.restoration.priors import Prior
from liftcore.tasks.restoration.weight_search import WeightSearch

Map = NDArray[np.float64]

FITS = ("auto", *priors.FITS, "truncated-quadratic", "truncated-linear")

# A usual weight for a quadratic fit, in standard deviations of the noise, for one to three axes.
NOISE_WEIGHTS = (2.0, 0.75, 0.45)
LINEAR_WEIGHTS = (1.5, 0.6, 0.4)

FILLING_WEIGHT = 1e-3  # of the range

LABELS, JOINED_LABELS = 64, 32
LABELLING_TIME_SHARE = 0.7
REFINING_TOL, REFINING_MAX_ITER = 3e-3, 1000

# How strongly the refinement holds a missing or rejected value to its label.
LABEL_TRUST = 0.05

SURVEY_BYTES_PER_PIXEL = 80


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
        What was used, given or not. Only a truncated fit has a threshold.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.denoise(noisy, weight=0.2)
    >>> result.fit, result.weight
    ('quadratic', 0.2)
    """

    certified: Map = field(repr=False)
    outliers: NDArray[np.bool_] = field(repr=False)
    fit: str
    weight: float
    threshold: float | None


class Options(NamedTuple):
    fit: str
    model: str
    coupling: str
    weight: float | None
    threshold: float | None
    noise: float | None


class Plan(NamedTuple):
    fit: str
    weight: float
    threshold: float | None
    coupling: str
    prior: Prior  # of the convex fit, or of the one that refines a truncated fit


@task
def denoise(
    image: ArrayLike,
    weight: float | None = None,
    *,
    fit: str = "auto",
    threshold: float | None = None,
    noise: float | None = None,
    model: str = "tv",
    coupling: str = "auto",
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
    """Minimise a fit to `image` plus `weight` times a regulariser.

    docs/guide/denoise.md has the energies.

    Parameters
    ----------
    image
        One to three grid axes, of any range. NaN marks a missing value, which is filled in.
    weight
        Multiplies the regulariser: more is smoother. By default it follows the image and its noise.
    fit
        For a difference d to the image: "quadratic" is ``d**2 / 2``, "linear" is ``|d|``,
        "truncated-quadratic" is ``min(|d|, threshold)**2 / 2``, and "truncated-linear" is
        ``min(|d|, threshold)``. "joint-linear" is the length of d over the channels. "poisson" is
        for photon counts: see `PrimalDual`. "auto" is "truncated-linear" if a threshold is given,
        or if there are many outliers and no weight is given; else it is "quadratic".
    threshold
        Where a truncated fit stops growing, in the image's units.
    noise
        The noise's standard deviation, if it is known, for the default weight and threshold.
    model
        "tv"; "huber" or "tgv", which keep slopes; "tvq", which keeps contrast; or "curvature",
        which keeps corners too. The last two have no bound. A truncated fit always has TV, and is
        refined with this. "lipschitz" allows no slope above ``1 / weight``, and is not refined.
    coupling
        How the channels are joined: see `TV`. "l2" gives better colours. "auto" takes them one by
        one for "tv", for "curvature" and in a truncated fit, and is "l2" otherwise.
    spacing
        As for `Lifting`. Only its ratios count.
    channel_axis
        None for no channels. "auto" takes a third or fourth, last axis of length 3 or 4.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`. The callback sees unrefined results, perhaps of one
        channel.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.denoise(noisy)
    >>> print(np.std(result.solution - image) < 0.05)
    True
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("fit", fit, FITS)
    checks.choice("model", model, priors.DENOISING_MODELS)
    checks.choice("coupling", coupling, ("auto", *COUPLINGS))
    priors.check_fit(model, fit)
    weight = priors.given_weight(weight)
    threshold = None if threshold is None else checks.weight("threshold", threshold)
    if threshold is not None and (fit in priors.FITS or not threshold):
        raise ValueError(f"threshold must be above 0, and go with a truncated fit, got {threshold}")
    if model in ("tgv", "tvq") and coupling not in ("auto", "l2"):
        raise ValueError(f"coupling must be 'auto' or 'l2' for model={model!r}, got {coupling!r}")
    if model == "curvature" and (coupling not in ("auto", "l1") or fit == "linear"):
        raise ValueError("model='curvature' does not join channels, or take fit='linear'")
    if model == "lipschitz" and coupling not in ("auto", "l1"):
        raise ValueError("model='lipschitz' does not join channels")
    picture = Picture(image, channel_axis)
    steps = grid_inputs.relative_spacing(spacing, picture.grid)
    options = Options(fit, model, coupling, weight, threshold, priors.given_noise(noise))
    _require_memory(picture, options, _truncates(options, outliers.seems_faulty(picture.view)))
    picture.load()
    if fit == "poisson":
        picture.require_counts()
    if weight is None:
        picture.set_strays_aside(replace=True, most_spikes=outliers.TOLERATED_SPIKES)

    surveys = [outliers.survey(plane) for plane in picture.planes]
    if options.noise is not None:
        surveys = [survey._replace(noise=options.noise) for survey in surveys]
    plan = _plan(job, picture, surveys, options, steps)
    if model == "lipschitz":
        result, slope = lipschitz.limited(
            job, picture, surveys, plan.fit, plan.threshold, weight, steps
        )
        solution = certified = result.solution
        rejected, plan = picture.as_given(picture.replaced.copy()), plan._replace(weight=1 / slope)
    elif plan.threshold is None:
        result = _convex(job, picture, plan, steps)
        solution = certified = result.solution
        rejected = picture.as_given(picture.replaced.copy())
    else:
        _require_memory(picture, options, truncates=True)
        result, labelled, kept = _labelled(job, picture, surveys, plan, steps)
        guess, trust = np.where(kept, picture.values, labelled), np.where(kept, 1, LABEL_TRUST)
        solver = plan.prior.solver(
            guess, confidence=trust, channel_axis=-1, spacing=steps, **job.place
        )
        refined = job.solve_roughly(solver, 1, REFINING_TOL, REFINING_MAX_ITER).solution
        solution, certified = picture.answer(refined), picture.answer(labelled)
        rejected = picture.as_given((~np.isnan(picture.values) & ~kept) | picture.replaced)
    used = {"fit": plan.fit, "weight": plan.weight, "threshold": plan.threshold}
    return job.finish(
        DenoiseResult, result, solution=solution, certified=certified, outliers=rejected, **used
    )


def _truncates(options: Options, faulty: bool) -> bool:
    if options.fit == "auto":
        return (faulty and options.weight is None) or options.threshold is not None
    return options.fit not in priors.FITS


def _convex_coupling(options: Options) -> str:
    if options.coupling != "auto":
        return options.coupling
    apart = options.model in ("tv", "curvature", "lipschitz") and options.fit != "joint-linear"
    return "l1" if apart else "l2"


def _require_memory(picture: Picture, options: Options, truncates: bool) -> None:
    view, pixels = picture.view, math.prod(picture.grid)
    joint = options.fit == "joint-linear"
    apart = _convex_coupling(options) == "l1" and not (truncates or joint)
    data = view[..., :1] if apart else view
    identity = Identity(picture.grid) if joint else None
    sizes = Sizes.of(
        data.shape[-1], picture.grid, identity, truncates or grid_inputs.seems_holed(data)
    )
    needed = priors.solver_bytes(options.model, sizes)
    needed += (24 if truncates else 8) * (view.size - apart * pixels)
    if truncates:
        joins = options.coupling not in ("auto", "l1") and picture.channels > 1
        if joins:
            labelling = vector_lifting.peak_bytes(picture.grid, [JOINED_LABELS] * picture.channels)
        else:
            labelling = lifting.peak_bytes(picture.grid, LABELS)
        needed = max(needed, labelling + 8 * view.size)
    doing = "rejecting the outliers of" if truncates else "denoising"
    picture.require_memory(doing, max(needed, SURVEY_BYTES_PER_PIXEL * pixels))


def _searched_weight(job: Job, picture: Picture, options: Options, spacing: list[float]) -> float:
    """Return the best weight for TV on each channel, under a quadratic or a Poisson fit."""
    noises, axes = picture.noises(options.noise), len(long_axes(picture.grid))
    guess = NOISE_WEIGHTS[axes - 1] * float(np.mean([n.coarse_deviation(axes) for n in noises]))
    if options.fit != "poisson":
        return WeightSearch(job, picture.planes, noises, spacing).best(guess)
    mean = float(np.nanmean(picture.values)) or 1.0
    noises = [n if n.gain else Noise(n.deviation, n.grain, n.deviation**2 / mean) for n in noises]
    guess /= math.sqrt(mean * picture.level())
    return WeightSearch(job, picture.planes, noises, spacing).best(guess, "poisson")


def _plan(
    job: Job,
    picture: Picture,
    surveys: list[outliers.Survey],
    options: Options,
    spacing: list[float],
) -> Plan:
    fit, model, coupling, weight, threshold, _ = options
    axes, channels = len(long_axes(picture.grid)), len(surveys)
    noise = float(np.mean([survey.noise for survey in surveys]))
    span = max(survey.high - survey.low for survey in surveys) or noise or 1.0
    if fit == "auto":
        faulty = any(survey.faulty for survey in surveys)
        fit = "truncated-linear" if _truncates(options, faulty) else "quadratic"
    joins = _convex_coupling(options)

    def usual(for_one: float, model: str, coupling: str) -> float:
        shared = {"l1": 1, "l2": channels}.get(coupling, channels**1.5)
        return priors.usual_weight(model, for_one, shared, max(noise, FILLING_WEIGHT * span))

    if fit in priors.FITS:
        if weight is None and fit.endswith("linear"):
            # A joint fit grows with the root of the number of channels, as a joint term does.
            weight = usual(LINEAR_WEIGHTS[axes - 1], model, joins)
            weight /= channels**0.5 if fit == "joint-linear" else 1
        elif weight is None:
            if model in priors.CONVEX_MODELS:
                for_tv = _searched_weight(job, picture, options, spacing)
            else:  # these keep contrast, and gain little from a search for TV
                noise = float(
                    np.mean([n.coarse_deviation(axes) for n in picture.noises(options.noise)])
                )
                for_tv = NOISE_WEIGHTS[axes - 1] * noise
            # Without noise, holes still need some weight to be filled.
            filling = FILLING_WEIGHT * span * bool(np.isnan(picture.values).any())
            filling = {"curvature": filling**2}.get(
                model, filling / span if fit == "poisson" else filling
            )
            weight = usual(for_tv, model, joins) or filling
        return Plan(fit, weight, None, joins, Prior(model, weight, span, coupling=joins))
    smoothing = usual(NOISE_WEIGHTS[axes - 1] * noise, model, joins)
    coupling = "l1" if coupling == "auto" or channels == 1 else coupling
    if fit == "truncated-linear":
        threshold = threshold or max(0.5 * span, 4 * noise)
        default = usual(LINEAR_WEIGHTS[axes - 1], "tv", coupling)
    else:
        threshold = threshold or max(0.15 * span, 3 * noise)
        # The least at which no lone value survives.
        default = usual(threshold / (2 * axes), "tv", coupling)
    weight = default if weight is None else weight
    prior = Prior(model, smoothing * weight / default, span, coupling=joins)
    return Plan(fit, weight, threshold, coupling, prior)


def _convex(job: Job, picture: Picture, plan: Plan, spacing: list[float]) -> Result:
    start = picture.filled() if np.isnan(picture.values).any() else None

    def solver(part: Any) -> Solver:
        given = {"initial": None if start is None else start[..., part], "spacing": spacing}
        axis, fit = -1 if isinstance(part, slice) else None, priors.FITS[plan.fit]
        values = picture.values[..., part]
        return plan.prior.solver(values, fit=fit, channel_axis=axis, **given, **job.place)

    if plan.coupling != "l1" or plan.fit == "joint-linear":
        return job.solve(solver(slice(None)), shown=picture.shown)
    parts = [job.solve(solver(c), (c + 1) / picture.channels) for c in range(picture.channels)]
    solution = picture.answer(np.stack([part.solution for part in parts], -1))
    return dataclasses.replace(joined(parts), solution=solution)


def _labelled(
    job: Job, picture: Picture, surveys: list[outliers.Survey], plan: Plan, spacing: list[float]
) -> tuple[Result, Map, NDArray[np.bool_]]:
    """Minimise a truncated fit. Return the figures, the answer, and where the image agrees."""
    assert plan.threshold is not None
    apart, squared = plan.coupling == "l1", plan.fit.endswith("quadratic")
    labels = [outliers.labels(survey, LABELS if apart else JOINED_LABELS) for survey in surveys]
    pairs = zip(picture.planes, labels, strict=True)
    costs = (outliers.truncated_cost(*pair, plan.threshold, squared) for pair in pairs)
    if apart:
        term, share = TV(plan.weight, isotropic=False), LABELLING_TIME_SHARE / len(labels)
        parts = [
            job.solve(Lifting(next(costs), term, values, spacing, **job.place), number * share)
            for number, values in enumerate(labels, 1)
        ]
        result, labelled = joined(parts), np.stack([part.solution for part in parts], -1)
    else:
        term = TV(plan.weight, coupling=plan.coupling)
        solver = VectorLifting(list(costs), term, labels, spacing, **job.place)
        result = job.solve(solver, LABELLING_TIME_SHARE, shown=picture.shown)
        labelled = np.moveaxis(result.solution, picture.axis or 0, -1)
    each = zip(picture.planes, np.moveaxis(labelled, -1, 0), labels, surveys, strict=True)
    return result, labelled, np.stack([outliers.inliers(*channel) for channel in each], -1)
