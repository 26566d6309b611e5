"""Disparity from a rectified stereo pair."""

from __future__ import annotations

import zlib
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.grid_inputs import MOST_LABELS
from liftcore.core.loop import Callback, SolveOptions, in_step
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.tasks import images
from liftcore.tasks.images import Planes
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import occlusions, self_test
from liftcore.tasks.stereo.views import SublabelViews, WholePixelViews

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
    comm: Any = None,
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
    comm
        An mpi4py communicator, whose ranks share the rows of the cost volume. Each passes the whole
        images and gets the whole result. The callback sees the rank's rows.
    """
    with in_step(ranks := ranks_of(comm)):
        job = Job(
            SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads, ranks
        )
        weight = checks.weight("weight", weight)
        checks.choice("method", method, METHODS)
        if method != "sublabel" and (intervals, subpixel) != (None, None):
            raise ValueError("intervals and subpixel need method='sublabel'")
        pair = images.image_pair({"left": left, "right": right})
        grid = pair[0].shape[:2]
        search = _search_range(disparities, width=grid[1])
        if ranks is not None:
            sums = [f"checksum {zlib.crc32(np.ascontiguousarray(image).data)}" for image in pair]
            ranks.require_same(left=(grid, sums[0]), right=sums[1], method=method, weight=weight)
        views = (
            SublabelViews(job, grid, search, intervals, subpixel)
            if method == "sublabel"
            else WholePixelViews(job, grid, search, Trial(stereo, self_test.problem))
        )
        images.refuse_unless_finite(("left", "right"), pair)
        first, second = images.normalised_planes(*pair)
        return _matched(job, views, first, second, search, weight)


def _matched(
    job: Job,
    views: WholePixelViews | SublabelViews,
    first: Planes,
    second: Planes,
    search: range,
    weight: float,
) -> StereoResult:
    # In a mirror, the right image is the left one of a pair with the same disparities.
    with closing(views):
        own, other = second[..., ::-1], first[..., ::-1]
        solver = views.solver(own, other, views.band.weights(own, weight))
        rough = job.solve_roughly(
            solver, RIGHT_VIEW_TIME_SHARE, RIGHT_VIEW_TOL, views.rough_iterations
        )
    with closing(views):
        result = job.solve(views.solver(first, second, views.band.weights(first, weight)))
        fine = views.refined(result.solution)
    certified, fine, other_view = map(views.band.joined, (result.solution, fine, rough.solution))
    maps = np.rint(certified), fine, np.rint(other_view[:, ::-1])
    solution, valid = occlusions.fill(first, search, *maps, job.threads)
    return job.finish(StereoResult, result, solution=solution, certified=certified, valid=valid)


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
