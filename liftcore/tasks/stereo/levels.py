"""Matches a pair at one size: each view in turn, and then what they say together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from liftcore.core.result import Result
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cpu.pages import Recycler
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks.images import enlarged
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import models, occlusions
from liftcore.tasks.stereo.cost import LEFT, RIGHT, Guide, Map, View, ViewStrips
from liftcore.tasks.stereo.guide import guide_from
from liftcore.tasks.stereo.pictures import Pair
from liftcore.tasks.stereo.search_range import reduced_range
from liftcore.tasks.stereo.views import (
    Settings,
    SublabelViews,
    WholePixelViews,
    solver_budget,
)

# The first, small pair has about this many pixels, and this share of the full one's weights.
COARSE_PIXELS, COARSE_WEIGHT, COARSE_TOL, COARSE_ITERATIONS = 60_000, 0.6, 1e-2, 2

# With fewer disparities, its steps would pass for slopes, so it is reduced a little less.
FEW_COARSE_LABELS = 24

# A large pair is matched once more in between, at about this size.
MIDDLE_PIXELS, MIDDLE_TOL, MIDDLE_ITERATIONS = 360_000, 2e-2, 8

# The right view only serves to find occlusions, for which this is plenty.
RIGHT_VIEW_TOL, RIGHT_VIEW_TIME_SHARE = 5e-2, 0.45

# From this `tol` on, time counts for more than the occlusions, and the right view is left out.
QUICK_TOL = 0.1


class Matched(NamedTuple):
    """In the pixels of a pair that is reduced by `factor`."""

    factor: int
    result: Result  # of the left view, with disparities as its solution
    view: View
    right: Map  # the other view's whole disparities
    floor: float = 0.0  # the sum of the left view's least costs

    def filled(self, threads: int, fractions: bool) -> occlusions.Filled:
        view, found = self.view, self.result.solution.astype(np.float32)
        fine = found.copy() if view.own.known is None else np.nan_to_num(found, nan=view.search[0])
        if fractions:
            view.add_fractions(fine, threads)
        whole = np.rint(found, out=found)
        return occlusions.fill(view.own.planes, view.search, whole, fine, self.right, threads)

    def confirmed(self, side: int) -> Map:
        """Return one view's disparities, with NaN where the other does not bear them out."""
        maps = self.result.solution.astype(np.float32), self.right
        own, other = maps if side == LEFT else maps[::-1]
        return np.where(occlusions.confirmed(own, other, side), own, np.float32(np.nan))

    def likeness(self) -> float:
        """Correlate the vertical gradients of the left picture and of the warped right one."""
        own, other = self.view.own.planes[4], self.view.other.planes[4]
        seen_at = np.arange(own.shape[1]) - np.nan_to_num(self.result.solution).astype(np.intp)
        warped = np.take_along_axis(other, seen_at.clip(0, own.shape[1] - 1), 1)
        known = np.isfinite(self.result.solution)
        if self.view.other.known is not None:
            known &= np.take_along_axis(self.view.other.known, seen_at.clip(0, own.shape[1] - 1), 1)
        a, b = (np.diff(image, axis=0)[known[1:] & known[:-1]] for image in (own, warped))
        return float(a @ b) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or 1)


def coarse_factor(grid: tuple[int, ...], search: range) -> int:
    factor = round(math.sqrt(math.prod(grid) / COARSE_PIXELS))
    factor -= len(search) < FEW_COARSE_LABELS * factor
    return max(min(max(factor, 2), min(grid) // 8), 1)


def factors_down_to(last: int, coarse: int, grid: tuple[int, ...]) -> list[int]:
    middle = round(math.sqrt(math.prod(grid) / MIDDLE_PIXELS))
    return [middle, last] if 2 * last <= middle < coarse else [last]


def _views(pair: Pair, factor: int, search: range, settings: Settings) -> tuple[View, View]:
    left, right = pair.pictures(factor)
    shared = (
        reduced_range(search, factor),
        models.units(settings.weight),
        Guide(),
        settings.memory == math.inf,
    )
    return View(left, right, LEFT, *shared), View(right, left, RIGHT, *shared)


def match_coarsely(job: Job, pair: Pair, search: range, settings: Settings) -> Matched:
    """It takes a few hundredths of a second, so it has no time limit, and stays on each CPU."""
    factor = coarse_factor(pair.grid, search)
    views, results = _views(pair, factor, search, settings), []
    for view in views:
        rows, weight = slice(0, view.shape[0]), COARSE_WEIGHT * settings.weight
        term = models.regularizer("truncated", view, rows, weight, settings.span, job.threads)
        strips = ViewStrips(view, Cpu(job.threads))
        place: dict[str, Any] = {"device": "cpu", "threads": job.threads}
        with (
            solver_budget(settings, pair.grid, len(search)) as memory,
            Lifting(
                strips, term, np.array(view.search), mask=view.own.known, **place, memory=memory
            ) as solver,
        ):
            results.append(solver.solve(COARSE_TOL, COARSE_ITERATIONS))
    return Matched(factor, results[0], views[0], results[1].solution.astype(np.float32))


def match(
    job: Job,
    views: WholePixelViews | SublabelViews,
    pair: Pair,
    factor: int,
    search: range,
    guided: Callable[[View], View],
    last: bool,
    coarse: Matched | None = None,
) -> Matched:
    """Only the `last` match is one that the user's options and callback are about.

    With a `coarse` answer, the right view is not solved, but follows from that and the left one.
    """
    left, right = _views(pair, factor, search, views.settings)
    recycler = Recycler()
    if coarse is None:
        large = math.prod(right.own.grid) > COARSE_PIXELS and (
            job.ranks is None or right.shape[0] >= 2 * job.ranks.size
        )
        if large and models.is_whole(views.settings.model, right, views.settings.weight):
            right = right._replace(block=2)
        right, band = guided(right), views.band(right)
        with recycler.use(), views.solver(right, band) as solver:
            most = views.rough_iterations
            rough = job.solve_roughly(solver, RIGHT_VIEW_TIME_SHARE, RIGHT_VIEW_TOL, most).solution
        other = band.joined(np.rint(views.disparities(right, band, rough), dtype=np.float32))
        other = enlarged(other, right.block, right.own.grid) if right.block > 1 else other
        del rough, solver
        recycler = recycler if right.block == 1 else Recycler()  # those pages are too small
    del right

    def shown(result: Result) -> dict[str, Any]:
        return {"solution": views.disparities(left, band, result.solution.copy())}

    left, band = guided(left), views.band(left)
    with recycler.use(), views.solver(left, band) as solver:
        if last:
            result = job.solve(solver, shown=shown)
        else:
            result = job.solve_roughly(solver, 1, MIDDLE_TOL, MIDDLE_ITERATIONS)
            result = replace(result, **shown(result))
    result = replace(result, solution=band.joined(result.solution))
    if coarse is not None:
        other = left.mirrored(result.solution, coarse.right, coarse.factor / factor, job.threads)
    return Matched(factor, result, left, other, solver._floor)


def guided_by(coarse: Matched | None, factor: int, settings: Settings) -> Callable[[View], View]:
    """`factor` is that of the views to come."""

    def guided(view: View) -> View:
        if coarse is None:
            return view
        answer = coarse.confirmed(view.side)
        guide = guide_from(
            answer,
            coarse.view.own if view.side == LEFT else coarse.view.other,
            coarse.factor / factor,
            view,
            models.steps_of_a_jump(settings.span),
        )
        return view._replace(guide=guide)

    return guided
