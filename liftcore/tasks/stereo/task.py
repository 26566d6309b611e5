"""Disparity from a rectified stereo pair."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions, in_step, warn_caller
from liftcore.core.memory import budget_bytes
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.tasks import images
from liftcore.tasks.images import enlarged
from liftcore.tasks.job import Job, task
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.stereo import levels, occlusions, search_range, self_test
from liftcore.tasks.stereo.cost import LEFT
from liftcore.tasks.stereo.geometry import FEWEST_MATCHES
from liftcore.tasks.stereo.haste import Haste
from liftcore.tasks.stereo.pictures import Pair
from liftcore.tasks.stereo.views import (
    REFINING_BYTES_PER_PIXEL,
    Settings,
    SublabelViews,
    WholePixelViews,
    described,
    require_memory,
)

METHODS = ("lifting", "sublabel")

# Under the truncated term or between sublabels, the last percent takes many iterations, and changes
# few pixels.
TOL, LOOSE_TOL = 1e-3, 2e-2


@dataclass(frozen=True, eq=False, kw_only=True)
class StereoResult(Result):
    """A Result whose `solution` is refined: sub-pixel, and filled where a match is missing.

    Attributes
    ----------
    certified
        The solver's own disparities. `energy`, `lower_bound` and `gap` are about these.
    valid
        True where both views agree on the disparity, and false where `solution` is a guess.
    confidence
        From 0 to 1. It ranks the pixels by how far they can be trusted, and is no probability.
    disparities
        The lowest and the highest one that were searched.
    vertical_offset
        How many rows lower the right image had its matches, at its four corners, as a 2 by 2 array.
        That was removed before matching.
    bound_for
        "full": the figures are about every pixel and every disparity. "reduced": a time limit or
        an interrupt left only the answer for a reduced pair, and they are about that.

    Examples
    --------
    >>> left = np.random.default_rng(0).random((48, 64))
    >>> result = lc.stereo(left, np.roll(left, -3, axis=1), (0, 7))
    >>> print(result.disparities, result.certified[24, 32], result.valid[24, 32])
    (0, 7) 3.0 True
    """

    certified: NDArray[np.float64] = field(repr=False)
    valid: NDArray[np.bool_] = field(repr=False)
    confidence: NDArray[np.float32] = field(repr=False)
    disparities: tuple[int, int]
    vertical_offset: NDArray[np.float64] = field(repr=False)
    bound_for: Literal["full", "reduced"]


@task
def stereo(
    left: ArrayLike,
    right: ArrayLike,
    disparities: tuple[int, int] | None = None,
    *,
    left_mask: ArrayLike | None = None,
    right_mask: ArrayLike | None = None,
    model: str | None = None,
    weight: float = 1.0,
    method: str = "lifting",
    intervals: int | None = None,
    subpixel: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
    comm: Any = None,
    memory: float | None = None,
) -> StereoResult:
    """Find the disparity d with ``left[y, x] = right[y, x - d]`` at every pixel of `left`.

    Aligns the rows and the exposure of the two images, minimises a census, colour and gradient cost
    plus an edge-aware regulariser with `Lifting`, and then refines that answer. A warning tells of
    a pair that is not rectified or is swapped, and of a range that cuts off the scene.
    docs/theory/stereo.md has the energy.

    Parameters
    ----------
    left, right
        Rectified images of one size, grey or colour with the channels last, of any real type and
        range. NaN marks a missing pixel.
    disparities
        The lowest and the highest disparity, both included. They may be negative. By default they
        are found from the images.
    left_mask, right_mask
        True for the pixels that take part. The maps are NaN where the left image is masked.
    model
        The regulariser: "truncated", "tv", "isotropic", "huber", "quadratic" or "lipschitz". By
        default it is "truncated", or "tv" for the sublabel method, which has no other.
    weight
        Multiplies the regulariser: more is smoother.
    method
        "lifting" tries every whole disparity. "sublabel" uses `SublabelLifting`, which never holds
        the cost volume, but is slower.
    intervals, subpixel
        For "sublabel": the intervals that the range is split into, by default one for 4 pixels and
        at most 16; and the samples of the cost in a pixel, by default 2.
    tol, max_iter, time_limit, callback, progress
        As for `Lifting.solve`. By default `tol` is 2e-2 for the truncated model and for sublabels,
        and else 1e-3. The callback sees the solver's unrefined results. A large pair is reduced to
        fit a time limit.
    device, threads
        As for `Lifting`.
    comm
        An mpi4py communicator, whose ranks share the rows of the cost volume. Each passes the whole
        images and gets the whole result. The callback sees the rank's rows.
    memory
        The most bytes to allocate; by default what is free. A large volume is solved in strips,
        and the certificate still covers every disparity.

    Examples
    --------
    >>> left = np.random.default_rng(0).random((48, 64))
    >>> result = lc.stereo(left, np.roll(left, -3, axis=1), (0, 7))
    >>> print(np.median(result.solution).round())
    3.0
    """
    with in_step(ranks := ranks_of(comm)):
        checks.choice("method", method, METHODS)
        model = ("truncated" if method == "lifting" else "tv") if model is None else model
        checks.choice("model", model, MODELS)
        if method == "sublabel" and model != "tv":
            raise ValueError(f"model must be 'tv' for the method 'sublabel', got {model!r}")
        loose = model == "truncated" or method == "sublabel"
        tol = (LOOSE_TOL if loose else TOL) if tol is None else tol
        job = Job(
            SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads, ranks
        )
        settings = Settings(model, checks.weight("weight", weight), budget_bytes(memory))
        if method != "sublabel" and (intervals, subpixel) != (None, None):
            raise ValueError("intervals and subpixel need the method 'sublabel'")
        sublabel = SublabelViews(job, settings, intervals, subpixel)
        arrays = images.image_pair({"left": left, "right": right})
        grid = arrays[0].shape[:2]
        given = None if disparities is None else search_range.given_range(disparities, grid[1])
        if method == "sublabel" and given:
            sublabel.require_memory(grid, given)
        require_memory(job, settings, REFINING_BYTES_PER_PIXEL * math.prod(grid), described(grid))
        known = [*map(images.known_pixels, ("left", "right"), arrays, (left_mask, right_mask))]
        if ranks is not None:
            ranks.require_same(
                left=(grid, _checksum(arrays[0])),
                right=_checksum(arrays[1]),
                left_mask=_checksum(known[0]),
                right_mask=_checksum(known[1]),
                disparities=given,
                method=method,
                model=model,
                weight=weight,
            )
        haste = Haste(job)
        pair = Pair(arrays, known, job.threads)
        settings = settings._replace(span=pair.geometry.span(grid))
        search, coarse = _range_and_first_answer(job, pair, given, settings)
        if complaint := pair.geometry.complaint(given, coarse.likeness):
            warn_caller(complaint, UserWarning)

        views = WholePixelViews(job, settings, Trial(stereo, self_test.problem), haste.check)
        guides = model == "truncated"

        def match(factor: int, before: levels.Matched, last: bool) -> levels.Matched:
            guided = levels.guided_by(before if guides else None, factor, settings)
            solvers = sublabel if method == "sublabel" else views
            return levels.match(job, solvers, pair, factor, search, guided, last)

        def factors(last: int) -> list[int]:
            return levels.factors_down_to(last, grid) if guides else [last]

        matched = haste.matched(coarse, math.prod(grid) * len(search), factors, match)
        fractions = method == "lifting" or matched is coarse
        return _result(job, pair, matched, search, fractions, given is None, haste)


def _checksum(array: NDArray[Any] | None) -> str:
    return "none" if array is None else f"checksum {zlib.crc32(np.ascontiguousarray(array).data)}"


def _range_and_first_answer(
    job: Job, pair: Pair, given: range | None, settings: Settings
) -> tuple[range, levels.Matched]:
    corners, width = pair.geometry.disparities, pair.grid[1]
    search = given or search_range.widest_range(corners, width)
    coarse = levels.match_coarsely(job, pair, search, settings)
    if given is None and len(corners) >= FEWEST_MATCHES:
        search = search_range.found_range(coarse.confirmed(LEFT), coarse.factor, corners, width)
    return search, coarse


def _result(
    job: Job,
    pair: Pair,
    matched: levels.Matched,
    search: range,
    fractions: bool,
    range_was_found: bool,
    haste: Haste,
) -> StereoResult:
    filled, factor = matched.filled(job.threads, fractions), matched.factor
    if range_was_found and occlusions.seems_swapped(filled):
        message = "left and right seem to be swapped, so the disparities are negative"
        warn_caller(message, UserWarning)
    maps = {
        "solution": filled.disparity.astype(np.float64),
        "certified": matched.result.solution,
        "valid": filled.valid,
        "confidence": images.confidence(filled.valid, filled.disparity[None]),
    }
    if factor > 1:
        for name in "solution", "certified":
            maps[name] = (factor * maps[name]).clip(search[0], search[-1])
        maps = {name: enlarged(values, factor, pair.grid) for name, values in maps.items()}
    if (known := pair.known[0]) is not None:
        for name, blank in zip(maps, (np.nan, np.nan, False, 0), strict=True):
            maps[name][~known] = blank
    return job.finish(
        StereoResult,
        matched.result,
        **maps,
        **({} if factor == 1 else {"status": haste.status, "reason": None}),
        disparities=(search[0], search[-1]),
        vertical_offset=pair.geometry.offsets,
        bound_for="full" if factor == 1 else "reduced",
    )
