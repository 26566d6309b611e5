"""Splits an image or a volume into classes of like intensity or colour."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.grid_inputs import long_axes
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.regularizers import TV
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.solvers import lifting, max_flow
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.max_flow.solver import ContinuousMaxFlow
from liftcore.tasks import fields
from liftcore.tasks.job import Job, labelling_bytes
from liftcore.tasks.segment.classes import Points, Sample, least_distance

MOST_CLASSES = 255

# The best weights on noisy blobs, for one to three axes.
EDGE_WEIGHTS = (2.5, 1.0, 0.6)

SLAB_PIXELS = 2**16

# What the classes' sample takes, and what answers in int16 spare.
SAMPLE_BYTES, SAVED_BYTES_PER_PIXEL = 6_000_000, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class SegmentResult(Result):
    """A Result whose `solution` holds each pixel's class as int16, and -1 outside the mask.

    Attributes
    ----------
    classes
        Each class's intensity, or its colour as a row.
    spread
        The measured deviation of the pixels from their classes, which scales the cost.
    """

    classes: NDArray[np.float64]
    spread: float


class _ClassIndices(LabelSolver[Any]):
    """Answers in int16, since a float64 solution would be a sixth of all memory."""

    def _check_unchanged(self) -> None:
        """No one else has the cost, so the pass over it can be spared."""

    def _solution(self) -> NDArray[Any]:
        indices = self._incumbent.indices().astype(np.int16).reshape(self._grid)
        if self._problem.mask is not None:
            indices[~self._problem.mask] = -1
        return indices


class _TwoClasses(_ClassIndices, ContinuousMaxFlow):
    pass


class _ManyClasses(_ClassIndices, Lifting):
    pass


def segment(
    image: ArrayLike,
    classes: ArrayLike | None = None,
    *,
    scribbles: ArrayLike | None = None,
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

    Minimises the squared distances to the classes plus the anisotropic TV of the class indices, so
    classes that touch should be neighbours in their order. docs/segment.md has the energy.

    Parameters
    ----------
    image
        One to three grid axes, with or without channels.
    classes
        Their intensities or colours; or how many to estimate, which are then ordered from dark to
        light. By default two, or as many as the scribbles name.
    scribbles
        For each pixel, the index of the class that it must take, or -1. An estimated class with
        scribbles gets their mean.
    weight
        Multiplies the regulariser, which already follows the noise: more is smoother.
    spacing, mask
        As for `Lifting`. Only the ratios of the spacings count.
    channel_axis
        None for no channels. "auto" takes a third or fourth, last axis of length 3 or 4.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    weight = checks.weight("weight", weight)
    pixels, axis = fields.channels_last("image", image, channel_axis)
    grid = pixels.shape[:-1]
    steps, inside = grid_inputs.relative_spacing(spacing, grid), grid_inputs.grid_mask(mask, grid)
    marks = None
    if scribbles is not None:
        marks = grid_inputs.seed_indices("scribbles", scribbles, grid, MOST_CLASSES)
        marks = marks if inside is None else np.where(inside, marks.astype(np.int16), -1)
    given = _given_classes(classes, pixels.shape[-1], marks)
    count = len(given)
    what = f"segmenting shape {grid} into {count} classes"
    kind = _TwoClasses if count == 2 else _ManyClasses
    peak_bytes = max_flow.peak_bytes if count == 2 else lifting.peak_bytes
    needed = labelling_bytes(peak_bytes, grid, count, job.device) + SAMPLE_BYTES
    needed -= SAVED_BYTES_PER_PIXEL * math.prod(grid) * (not job.device.startswith("cuda"))
    machine.require_memory(needed, what, "use fewer classes, or crop")
    fields.refuse_unless_finite("image", pixels[..., 0] if axis is None else pixels, inside)
    # Under an empty mask the image may hold anything, and the classes have nothing to go by.
    empty = inside is not None and not inside.any()
    sample = Sample(np.zeros((1, pixels.shape[-1])), None) if empty else Sample(pixels, inside)
    centres = _centres(sample, given, pixels, marks)
    spread = max(sample.spread(centres), 1e-3 * least_distance(centres)) or 1.0
    unit = 2 * spread * (least_distance(centres) or 1.0)
    cost = _cost(sample, pixels, centres, unit, marks, job)
    regularizer = TV(weight * EDGE_WEIGHTS[len(long_axes(grid)) - 1], isotropic=False)
    solver = kind(cost, regularizer, None, steps, inside, **job.place)
    del cost
    result = job.solve(solver)
    found = np.where(np.isnan(given), sample.origin + centres * sample.scale, given)
    return job.finish(
        SegmentResult,
        result,
        classes=found[:, 0] if axis is None else found,
        spread=spread * sample.scale,
    )


def _given_classes(classes: object, channels: int, marks: NDArray[Any] | None) -> Points:
    """Return a row for each class, which is NaN if it is to be estimated."""
    named = 0 if marks is None else int(marks.max()) + 1
    given = checks.real_array("classes", max(named, 2) if classes is None else classes)
    count = len(given) if given.ndim else checks.integer("classes", given[()], least=1)
    if not 1 <= count <= MOST_CLASSES:
        raise ValueError(f"classes must be from 1 to {MOST_CLASSES} in number, got {count}")
    if marks is not None and named > count:
        checks.refuse("scribbles", marks, marks >= count, f"a class from 0 to {count - 1}, or -1")
    if not given.ndim:
        return np.full((count, channels), np.nan)
    if given.shape[1:] not in ((channels,), () if channels == 1 else None):
        raise ValueError(
            f"classes must have a value for each of the image's {channels} channels, got shape "
            f"{given.shape}"
        )
    checks.finite_array("classes", given)
    return given.reshape(count, channels).astype(np.float64)


def _centres(
    sample: Sample, given: Points, pixels: NDArray[Any], marks: NDArray[Any] | None
) -> Points:
    centres = sample.scaled(given)
    if marks is not None and np.isnan(given).all():
        for index in np.unique(marks[marks >= 0]).astype(int):
            centres[index] = sample.scaled(pixels[marks == index]).mean(0)
    free = np.isnan(centres).any(1)
    centres = sample.estimate(centres)
    centres[free] = centres[free][np.argsort(centres[free].sum(1))]
    return centres


def _cost(
    sample: Sample,
    pixels: NDArray[Any],
    centres: Points,
    unit: float,
    marks: NDArray[Any] | None,
    job: Job,
) -> NDArray[np.float32]:
    cost = np.empty((*pixels.shape[:-1], len(centres)), np.float32)
    height = max(SLAB_PIXELS // math.prod(pixels.shape[1:]), 1)

    def fill(number: int) -> None:
        slab = slice(number * height, (number + 1) * height)
        values = sample.scaled(pixels[slab])
        for index, centre in enumerate(centres):
            with np.errstate(over="ignore", invalid="ignore"):
                offset = values - centre
                squared = np.einsum("...c,...c->...", offset, offset)
                np.minimum(squared / unit, 1e30, out=cost[slab, ..., index])
            if marks is not None:
                cost[slab, ..., index][(marks[slab] >= 0) & (marks[slab] != index)] = np.inf

    job.in_parallel(fill, math.ceil(len(pixels) / height))
    return cost
