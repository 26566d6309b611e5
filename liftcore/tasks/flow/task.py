"""The motion of every pixel between two pictures."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.memory import budget_bytes, require_within
from liftcore.solvers.lifting.candidates import FARTHEST
from liftcore.solvers.vector_lifting.solver import VectorResult
from liftcore.tasks import fields, images
from liftcore.tasks.confidence import confidence, undecided_pixels
from liftcore.tasks.flow import refinement, truncated
from liftcore.tasks.flow.consistency import share_a_scene, warn_if_cut_off
from liftcore.tasks.flow.exhaustive import USUAL_MOTION, Exhaustive
from liftcore.tasks.flow.search import search
from liftcore.tasks.flow.sensor_pattern import warn_if_held
from liftcore.tasks.images import Mask, Planes
from liftcore.tasks.job import Job, task
from liftcore.tasks.noise import white_deviation

MODELS = "truncated", "smooth", "tv"

# Neither relaxation is tight, and the flow settles long before the gap does.
TOL = 0.05

# The lookup of small objects takes more, up to a limit.
BYTES_PER_PIXEL, LOOKUP_BYTES_PER_PIXEL, MOST_LOOKUP_BYTES = 470, 150, 50_000_000

# In grey levels. The estimate finds this much in the fine texture of clean pictures.
USUAL_NOISE = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowResult(VectorResult):
    """A Result whose `solution` is (height, width, 2): x and then y, refined to parts of a pixel.

    Attributes
    ----------
    certified
        The solver's own whole-pixel flow. `energy`, `lower_bound` and `gap` are about this.
    occluded
        True where a pixel of the first picture is hidden in the second, or has left it. There
        `solution` is a guess.
    confidence
        From 0 to 1. It ranks the pixels by how far they can be trusted, and is no probability.
    bound_for
        "candidates": no flow that takes one of each pixel's 16 candidate motions has an energy
        below `lower_bound`. "full": none within `max_motion` has.
    interpolated, box_share
        Always `certified` and 1. They only serve programs that read them.

    Examples
    --------
    >>> first = np.random.default_rng(0).random((48, 64))
    >>> result = lc.optical_flow(first, np.roll(first, (1, 3), axis=(0, 1)))
    >>> print(result.bound_for, result.occluded[24, 32])
    candidates False
    """

    certified: NDArray[np.float64] = field(repr=False)
    occluded: NDArray[np.bool_] = field(repr=False)
    confidence: NDArray[np.float32] = field(repr=False)
    bound_for: Literal["candidates", "full"]


@task
def optical_flow(
    first: ArrayLike,
    second: ArrayLike,
    max_motion: float | tuple[float, float] | None = None,
    *,
    first_mask: ArrayLike | None = None,
    second_mask: ArrayLike | None = None,
    model: str = "truncated",
    weight: float = 1.0,
    tol: float = TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
    memory: float | None = None,
) -> FlowResult:
    """Find (u, v) with ``first[y, x] = second[y + v, x + u]`` at every pixel of `first`.

    Searches the whole frame for candidate motions, also of small objects, and chooses among them by
    minimising a truncated energy with a bound. The answer is checked against the backward flow, and
    then refined. docs/theory/flow.md has the energy.

    Parameters
    ----------
    first, second
        Images of one size, grey or colour with the channels last, of any real type and range.
        NaN marks a missing pixel.
    max_motion
        The farthest that a pixel moves along each axis: one number, or one for x and one for y.
        By default there is no limit, or 25 for the model "tv". One that is too low draws a warning.
    first_mask, second_mask
        True for the pixels that take part. The flow is NaN where the first image is masked.
    model
        "truncated" keeps the edges of moving objects. "smooth" is for motion without edges, as of
        a fluid or a strained part. "tv" tries every whole offset under total variation, by
        `VectorLifting`, in a time and memory that grow with the square of `max_motion`.
    weight
        Multiplies the regulariser: more is smoother.
    tol, max_iter, time_limit, callback, progress
        As for `Lifting.solve`, but with a gap of 0.05 by default, and for "tv" 20 iterations. The
        callback sees the solver's unrefined results, and the refinement runs after the time limit.
    device, threads
        As for `Lifting`.
    memory
        The most bytes to allocate; by default what is free.

    Examples
    --------
    >>> first = np.random.default_rng(0).random((48, 64))
    >>> result = lc.optical_flow(first, np.roll(first, (1, 3), axis=(0, 1)))
    >>> print(np.median(result.solution, axis=(0, 1)).round())
    [3. 1.]
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    if (weight := checks.weight("weight", weight)) > 1e100:
        raise ValueError(f"weight must be 1e100 or less, got {weight:g}")
    checks.choice("model", model, MODELS)
    pictures = images.image_pair({"first": first, "second": second})
    grid, budget = pictures[0].shape[:2], budget_bytes(memory)
    widest = _search_radius(FARTHEST, grid)
    if max_motion is None:
        max_motion = USUAL_MOTION if model == "tv" else FARTHEST
    radius = _search_radius(max_motion, grid)
    exhaustive = Exhaustive(job, grid, radius, budget) if model == "tv" else None
    pixels, what = math.prod(grid), f"flow on {grid[1]}x{grid[0]} pixels"
    needed = BYTES_PER_PIXEL * pixels + min(LOOKUP_BYTES_PER_PIXEL * pixels, MOST_LOOKUP_BYTES)
    require_within(budget, needed, what, "scale the pictures down")

    known = [*map(images.known_pixels, ("first", "second"), pictures, (first_mask, second_mask))]
    pair = images.normalised_planes(*map(images.filled_in, pictures, known))
    noise = _noise(pair[0], known[0])
    if exhaustive is None or radius != widest:
        wide = search(job, pair, known, radius, noise)
    if radius != widest:
        warn_if_cut_off(wide, search(job, pair, known, widest, noise), pair[0])
    if exhaustive is None:
        # Under more weight, whole pixels would form terraces, which make a poor start.
        matched = truncated.match(job, pair, wide, 1 if model == "smooth" else weight, noise)
        del wide
        result, flow, hidden = truncated.filled(job, pair, known, matched, noise)
        del matched
    else:
        result, flow, hidden = exhaustive.match(pair, known, weight)

    if model == "smooth":
        refined = refinement.smooth_motion(pair, known, flow, weight, job.threads)
    else:
        refined = refinement.refined(pair, flow, hidden, weight, noise, job.threads)
    greys = [frame.mean(0) for frame in pair]
    undecided = undecided_pixels(("first", "second"), greys, known[0], job.threads)
    related = not undecided.all() and share_a_scene(hidden, undecided, known[0])
    flow = refined.flow if related else np.zeros_like(refined.flow)
    undecided |= not related
    warn_if_held(greys, flow, ~hidden & ~undecided)
    farthest = np.reshape(radius, (2, 1, 1)) + 1
    solution = np.moveaxis(flow.clip(-farthest, farthest)[::-1], 0, -1).astype(float, order="C")
    sureness = confidence(~hidden, refined.rough, refined.textures, undecided, job.threads)
    if known[0] is not None:
        solution[~known[0]] = result.solution[~known[0]] = np.nan
        sureness *= known[0]
    return job.finish(
        FlowResult,
        result,
        solution=solution,
        certified=result.solution,
        occluded=hidden,
        confidence=sureness,
        bound_for="candidates" if exhaustive is None else "full",
        interpolated=result.solution,
        box_share=1.0,
    )


def _noise(planes: Planes, known: Mask | None) -> float:
    """Return how far it exceeds the usual."""
    block = fields.central_block(planes.shape[1:], known)
    green = planes[1][block] if known is None else np.where(known, planes[1], np.nan)[block]
    return max(white_deviation(green) - USUAL_NOISE, 0)


def _search_radius(max_motion: object, grid: tuple[int, ...]) -> tuple[int, int]:
    """Return it along y and x. What leaves the picture from every pixel is left out."""
    max_motion = checks.listed(max_motion)
    pair = max_motion if isinstance(max_motion, list | tuple) else (max_motion, max_motion)
    if len(pair) != 2:
        raise ValueError(f"max_motion must be a number, or a pair for x and y, got {max_motion!r}")
    x, y = (checks.weight("max_motion", along) for along in pair)
    return min(math.ceil(y), grid[0] - 1, FARTHEST), min(math.ceil(x), grid[1] - 1, FARTHEST)
