"""Disparity from a rectified stereo pair."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore import checks
from liftcore.backends.cpu import stereo as kernels
from liftcore.result import Result
from liftcore.solvers.grid_inputs import MOST_LABELS
from liftcore.solvers.loop import Callback, SolveOptions
from liftcore.tasks import images, occlusions
from liftcore.tasks.job import Job
from liftcore.tasks.stereo_views import SublabelViews, WholePixelViews

METHODS = ("lifting", "sublabel")

# The right view only serves to find occlusions, for which this is plenty.
RIGHT_VIEW_TOL = 1e-2
RIGHT_VIEW_TIME_SHARE = 0.35


@dataclass(frozen=True, eq=False, kw_only=True)
class StereoResult(Result):
    """A Result whose `solution` is refined: sub-pixel, and filled where a match is missing.

    Attributes
    ----------
    certified
        The solver's own disparities. `energy`, `lower_bound` and `gap` are about these.
    valid
        True where both views agree on the disparity, and false where `solution` is a guess.
    """

    certified: NDArray[np.float64] = field(repr=False)
    valid: NDArray[np.bool_] = field(repr=False)


def stereo(
    left: ArrayLike,
    right: ArrayLike,
    disparities: tuple[int, int],
    *,
    weight: float = 1.0,
    method: str = "lifting",
    intervals: int | None = None,
    subpixel: int | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> StereoResult:
    """Find the disparity d with ``left[y, x] = right[y, x - d]`` at every pixel of `left`.

    Minimises a census, colour and gradient cost plus edge-aware anisotropic TV with `Lifting`, and
    then refines that answer. docs/stereo.md has the energy.

    Parameters
    ----------
    left, right
        Rectified images of one size, grey or colour with the channels last, of any real type and
        range.
    disparities
        The lowest and the highest disparity, both included. They may be negative.
    weight
        Multiplies the regulariser: more is smoother.
    method
        "lifting" tries every whole disparity. "sublabel" uses `SublabelLifting`, which never holds
        the cost volume, but is slower.
    intervals, subpixel
        For "sublabel": the intervals that the range is split into, by default one for 4 pixels and
        at most 16; and the samples of the cost in a pixel, by default 2.
    tol, max_iter, time_limit, callback, progress
        As for `Lifting.solve`. The callback sees the solver's unrefined results, and the
        refinement runs after the time limit.
    device, threads
        As for `Lifting`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    weight = checks.weight("weight", weight)
    checks.choice("method", method, METHODS)
    if method != "sublabel" and (intervals, subpixel) != (None, None):
        raise ValueError("intervals and subpixel need method='sublabel'")
    first, second = images.image_pair({"left": left, "right": right})
    grid = first.shape[:2]
    search = _search_range(disparities, width=grid[1])
    views: WholePixelViews | SublabelViews
    if method == "sublabel":
        views = SublabelViews(job, grid, search, intervals, subpixel)
    else:
        views = WholePixelViews(job, grid, search)
    first, second = images.normalised_planes(first, second)

    # In a mirror, the right image is the left one of a pair with the same disparities.
    with closing(views):
        own, other = second[..., ::-1], first[..., ::-1]
        solver = views.solver(own, other, edge_weights(own, weight))
        rough = job.solve_roughly(
            solver, RIGHT_VIEW_TIME_SHARE, RIGHT_VIEW_TOL, views.rough_iterations
        )
    with closing(views):
        result = job.solve(views.solver(first, second, edge_weights(first, weight)))
        fine = views.refined(result.solution)
    maps = np.rint(result.solution), fine, np.rint(rough.solution[:, ::-1])
    solution, valid = occlusions.fill(first, search, *maps, job.threads)
    return job.finish(
        StereoResult, result, solution=solution, certified=result.solution, valid=valid
    )


def _search_range(disparities: object, width: int) -> range:
    try:
        low, high = disparities  # type: ignore[misc]
    except (TypeError, ValueError):
        raise TypeError(
            f"disparities must be a pair (lowest, highest), got {disparities!r}"
        ) from None
    lowest, highest = (checks.integer("disparities", end) for end in (low, high))  # type: ignore[has-type]
    if lowest > highest:
        raise ValueError(f"disparities must be (lowest, highest), got ({lowest}, {highest})")
    if lowest >= width or highest <= -width:
        raise ValueError(
            f"disparities ({lowest}, {highest}) match no pixel in images {width} pixels wide"
        )
    if highest - lowest >= MOST_LABELS:
        raise ValueError(f"disparities ({lowest}, {highest}) are too many: {MOST_LABELS} at most")
    return range(lowest, highest + 1)


def edge_weights(planes: kernels.Planes, weight: float) -> list[NDArray[np.float64]]:
    """Return the weights along y and x. A depth edge is cheap where there is a colour edge."""
    contrasts = (np.abs(np.diff(planes, axis=axis)).max(0) for axis in (1, 2))
    return [np.float64(weight) * (0.03 + 0.3 * np.exp(contrast / -10)) for contrast in contrasts]
