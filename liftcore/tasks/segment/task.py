"""Splits an image or a volume into classes of like intensity or colour."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.tasks import fields, scales
from liftcore.tasks.job import Job, task
from liftcore.tasks.segment import doubts, inputs
from liftcore.tasks.segment.boundaries import Boundaries, impose
from liftcore.tasks.segment.classes import Points, Sample
from liftcore.tasks.segment.features import colour_features, contrast_weights, squared_contrast
from liftcore.tasks.segment.learning import learned_problem
from liftcore.tasks.segment.means import (
    EDGE_WEIGHTS,
    class_means,
    distance_cost,
    means_suffice,
    spread_of,
)
from liftcore.tasks.segment.probabilities import GUIDED_WEIGHT, probability_cost

FITS, MODELS = ("auto", "means", "mixtures"), ("potts", "ordered")

SAMPLE_BYTES = 6_000_000

# For a pixel: where the weights vary, in the solver; and before that, in all and for each channel.
WEIGHT_BYTES, FEATURE_BYTES, CHANNEL_BYTES = 20, 30, 9


@dataclass(frozen=True, eq=False, kw_only=True)
class SegmentResult(Result):
    """A Result whose `solution` holds each pixel's class as int16, and -1 outside the mask.

    Attributes
    ----------
    classes
        Each class's intensity, or its colour as a row. Unless `fit` is "means", it is the mean of
        the class's pixels in the solution, and NaN if there are none or there is no image.
    spread
        The measured deviation of the pixels from their classes, which scales the cost of means.
    fit
        Where the cost came from: "means", "mixtures" or "probabilities".
    certified
        The classes that `energy` and `gap` are about, which are those of `solution`.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.segment(noisy)
    >>> print(result.fit, np.abs(result.classes.round(1)))
    means [0. 1.]
    """

    classes: NDArray[np.float64]
    spread: float
    fit: str
    certified: NDArray[np.int16] = field(repr=False)


@task
def segment(
    image: ArrayLike | None = None,
    classes: ArrayLike | None = None,
    *,
    scribbles: ArrayLike | None = None,
    box: ArrayLike | None = None,
    probabilities: ArrayLike | None = None,
    fit: str = "auto",
    model: str = "potts",
    isotropic: bool | None = None,
    weight: float = 1.0,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    channel_axis: fields.ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> SegmentResult:
    """Give each pixel the class that it is like, while keeping the boundaries short.

    The classes are given, estimated, learned from strokes or a box, or come as probabilities. The
    bound is about the energy with the costs that result. docs/theory/segmentation.md has the
    energies.

    Parameters
    ----------
    image
        One to three grid axes, with or without channels. `probabilities` need none.
    classes
        Their intensities or colours; or how many to estimate, which are then ordered from dark to
        light. By default two, or as many as the scribbles name.
    scribbles
        For each pixel, the index of the class that it must take, or -1.
    box
        ``(x0, y0, x1, y1)``: the object, class 1, lies in these columns and rows, without the upper
        ends. A volume takes ``(x0, y0, z0, x1, y1, z1)``, where x is its last axis.
    probabilities
        Each class's probability at each pixel, or that of class 1 alone. They replace the classes'
        colours, and an image then only tells where the edges are.
    fit
        "means" gives each class one colour. "mixtures" learns many from the scribbles or the box,
        and keeps only the parts of an object that its scribbles reach. "auto" takes mixtures for a
        box, and for scribbles of all classes unless the classes are flat or the object repeats.
    model
        "potts" charges all boundaries alike. "ordered" charges the difference of the class indices.
    isotropic
        Whether a boundary costs its true length, or the sum of its lengths along the axes. That is
        quicker and its gap closes. By default False for means, and else True.
    weight
        Multiplies the regulariser, which already follows the noise and the size: more is smoother.
    spacing, mask
        As for `Lifting`. Only the ratios of the spacings count.
    channel_axis
        None for no channels. "auto" takes a third or fourth, last axis of length 3 or 4. Without an
        image it is the axis of the probabilities' classes, and "auto" takes the last or the first
        if they add up to 1 along it.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> lc.segment(noisy, 2).solution[0, 14:18].tolist()
    [0, 0, 1, 1]
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    weight = checks.weight("weight", weight)
    checks.choice("fit", fit, FITS)
    checks.choice("model", model, MODELS)
    if image is None and probabilities is None:
        raise TypeError("image is needed, unless there are probabilities")
    pixels, axis = (
        (None, None) if image is None else fields.channels_last("image", image, channel_axis)
    )
    maps = None
    if probabilities is not None:
        if classes is not None or fit != "auto":
            raise ValueError("probabilities say what the classes are: leave out classes and fit")
        maps = inputs.probability_maps(
            probabilities, None if pixels is None else pixels.shape[:-1], channel_axis
        )
    grid = next(array for array in (pixels, maps) if array is not None).shape[:-1]
    steps, inside = grid_inputs.relative_spacing(spacing, grid), grid_inputs.grid_mask(mask, grid)
    # A masked array, or a Raster with a no-data value, brings its own mask.
    declared = hasattr(image, "mask") or getattr(image, "missing", None) is not None
    if declared and pixels is not None and not (known := ~np.isnan(pixels).any(-1)).all():
        inside = known if inside is None else inside & known
    marks = inputs.read_marks(scribbles, box, grid, inside)
    channels = 1 if pixels is None else pixels.shape[-1]
    given = inputs.given_classes(
        classes, 0 if maps is None else max(maps.shape[-1], 2), channels, marks
    )
    fit = "probabilities" if maps is not None else _possible_fit(fit, given, marks, box is not None)

    def boundaries_for(fit: str) -> Boundaries:
        true_length = fit != "means" if isotropic is None else checks.flag("isotropic", isotropic)
        return Boundaries(len(given), model == "ordered", true_length, weight)

    _require_memory(grid, channels, boundaries_for(fit), fit != "means" and pixels is not None, job)
    sample = _sample_of(pixels, axis, inside, not np.isnan(given).any())
    if fit in ("auto", "means"):
        assert pixels is not None
        centres = class_means(sample, given, pixels, marks)
        suffice = fit == "means" or means_suffice(sample, centres, pixels, marks)
        fit = "means" if suffice else "mixtures"

    boundaries = boundaries_for(fit)
    weights: Any = EDGE_WEIGHTS[len(grid_inputs.long_axes(grid)) - 1]
    if maps is not None:
        cost = probability_cost(maps, inside)
        if pixels is not None and (inside is None or inside.any()):
            contrast = squared_contrast(colour_features(pixels, sample.range, inside), steps)
            weights = GUIDED_WEIGHT * weights * contrast_weights(contrast)
    elif fit == "means":
        assert pixels is not None
        cost = distance_cost(sample, pixels, centres, job)
    else:
        assert pixels is not None and marks is not None
        cost, weights = learned_problem(
            pixels, sample.range, marks, box is not None, steps, inside, boundaries, job
        )
    solver = boundaries.solver(impose(cost, marks), weights, steps, inside, job)
    del cost, weights
    solution = (result := job.solve(solver)).solution
    if marks is not None and box is not None and not np.any((solution > 0) & (marks < 0)):
        warn_caller("found no object in the box: lower weight, or add scribbles", UserWarning)
    if result.status == "converged" and maps is not None:
        doubts.warn_if_class_lost(maps, solution, (solution >= 0) & (marks is None or marks < 0))
    elif result.status == "converged" and fit == "means" and pixels is not None:
        doubts.warn_if_light_uneven(pixels, sample, solution)

    if fit == "means":
        found = np.where(np.isnan(given), sample.origin + centres * sample.scale, given)
    else:
        found = given if pixels is None else _mean_colours(pixels, sample, solution, len(given))
        centres = sample.scaled(found[~np.isnan(found[:, 0])])
    return job.finish(
        SegmentResult,
        result,
        solution=solution,
        certified=result.solution,
        classes=found[:, 0] if axis is None else found,
        spread=spread_of(sample, centres) * sample.scale if len(centres) else math.nan,
        fit=fit,
    )


def _possible_fit(fit: str, given: Points, marks: NDArray[Any] | None, boxed: bool) -> str:
    """Return "auto" only if the image must decide."""
    if not np.isnan(given).all():
        if fit == "mixtures":
            raise ValueError("fit='mixtures' learns the classes: give at most their number")
        return "means"
    fit = "mixtures" if fit == "auto" and boxed else fit
    missing = None if fit == "means" else inputs.missing_marks(marks, len(given), boxed)
    if missing and fit == "mixtures":
        raise ValueError(f"learning the classes needs {missing}")
    return "means" if missing else fit


def _require_memory(
    grid: tuple[int, ...], channels: int, boundaries: Boundaries, varying: bool, job: Job
) -> None:
    needed, pixels = boundaries.peak_bytes(grid, job.device), math.prod(grid)
    if varying:
        features = FEATURE_BYTES + CHANNEL_BYTES * channels
        needed = max(needed + WEIGHT_BYTES * pixels, features * pixels)
    what = f"segmenting shape {grid} into {boundaries.classes} classes"
    machine.require_memory(needed + SAMPLE_BYTES, what, "use fewer classes, or crop")


def _sample_of(
    pixels: NDArray[Any] | None,
    axis: int | None,
    mask: NDArray[np.bool_] | None,
    classes_known: bool,
) -> Sample:
    if pixels is None:
        return Sample(np.zeros((1, 1)), None)
    fields.refuse_unless_finite("image", pixels[..., 0] if axis is None else pixels, mask)
    # Under an empty mask the image may hold anything, and the classes have nothing to go by.
    empty = mask is not None and not mask.any()
    if empty:
        return Sample(np.zeros((1, pixels.shape[-1])), None)
    # A blank area near the other values may be one of the classes that are to be found.
    return Sample(pixels, mask, 0 if classes_known else scales.FILL_SPANS)


def _mean_colours(
    pixels: NDArray[Any], sample: Sample, solution: NDArray[Any], classes: int
) -> Points:
    bins = solution.ravel().astype(np.intp) + 1  # the first is for the masked pixels
    channels = zip(np.moveaxis(pixels, -1, 0), *sample.range, strict=True)
    sums = [
        np.bincount(bins, np.clip(*each, dtype=float).ravel(), classes + 1) for each in channels
    ]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.divide(sums, np.bincount(bins, minlength=classes + 1)).T[1:])
