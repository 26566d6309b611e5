"""The steps from a stereo pair to its result."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.loop import in_step, warn_caller
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.tasks import images
from liftcore.tasks.confidence import confidence, undecided_pixels
from liftcore.tasks.images import enlarged
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import levels, occlusions, search_range, subpixel, surfaces
from liftcore.tasks.stereo.cost import LEFT
from liftcore.tasks.stereo.geometry import FEWEST_MATCHES
from liftcore.tasks.stereo.haste import Haste
from liftcore.tasks.stereo.pictures import Pair
from liftcore.tasks.stereo.repeats import Repeats
from liftcore.tasks.stereo.request import Request
from liftcore.tasks.stereo.rig import KnownRig
from liftcore.tasks.stereo.views import (
    REFINING_BYTES_PER_PIXEL,
    Settings,
    WholePixelViews,
    described,
    require_memory,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class StereoResult(Result):
    """A Result whose `solution` is refined: sub-pixel, and filled where a match is missing.

    Attributes
    ----------
    certified
        The solver's own disparities. `energy`, `lower_bound` and `gap` are about these.
    valid
        True where both views agree on the disparity, and false where `solution` is a guess. That
        includes blank areas, and large patterns that repeat along the rows.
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


def match_pair(
    left: ArrayLike, right: ArrayLike, options: dict[str, Any], rig: KnownRig, trial: Trial
) -> StereoResult:
    """`options` are all other arguments of `stereo`."""
    with in_step(ranks := ranks_of(options["comm"])):
        options = options | {"comm": ranks}
        request = Request(**options)
        job, settings, given = request.job, request.settings, request.given
        arrays = images.image_pair({"left": left, "right": right})
        grid = arrays[0].shape[:2]
        search_range.require_matches(given, grid[1])
        if request.sublabel and given:
            request.sublabel.require_memory(grid, given)
        needed = subpixel.peak_bytes(grid, request.phases) if request.phases else 0
        needed = max(needed, REFINING_BYTES_PER_PIXEL * math.prod(grid))
        require_memory(job, settings, needed, described(grid))
        known = [*map(images.known_pixels, ("left", "right"), arrays, request.masks)]
        if ranks is not None:
            ranks.require_same(
                left=(grid, _checksum(arrays[0])),
                right=_checksum(arrays[1]),
                left_mask=_checksum(known[0]),
                right_mask=_checksum(known[1]),
                disparities=given,
                method=options["method"],
                model=settings.model,
                weight=settings.weight,
            )
        haste = Haste(job)
        pair = Pair(arrays, known, job.threads, rig)
        settings = settings._replace(span=pair.geometry.span(grid))
        search, coarse = _range_and_first_answer(job, pair, given, settings, rig)
        if complaint := pair.geometry.complaint(given, coarse.likeness):
            warn_caller(complaint, UserWarning)

        repeats = Repeats.of(coarse.view, coarse.factor, job.threads)
        views = WholePixelViews(job, settings, trial, haste.check)
        guides = settings.model == "truncated"

        def match(factor: int, before: levels.Matched, last: bool) -> levels.Matched:
            guided = levels.guided_by(before if guides else None, factor, settings)
            solvers = request.sublabel or views
            quick = guides and last and job.options.tol >= levels.QUICK_TOL
            return levels.match(
                job, solvers, pair, factor, search, guided, last, before if quick else None
            )

        def factors(last: int) -> list[int]:
            return levels.factors_down_to(last, coarse.factor, grid) if guides else [last]

        matched = haste.matched(coarse, math.prod(grid) * len(search), factors, match)
        filled = matched.filled(job.threads, request.sublabel is None or matched is coarse)
        if request.phases and matched.factor == 1 and matched.result.status != "stopped":
            matched = subpixel.corrected(job, matched, filled, settings.weight, request.phases)
        maps = _maps(job, matched, filled, settings.weight, repeats)
        return _result(job, pair, matched, filled, maps, search, given is None, haste)


def _checksum(array: NDArray[Any] | None) -> str:
    return "none" if array is None else f"checksum {zlib.crc32(np.ascontiguousarray(array).data)}"


def _range_and_first_answer(
    job: Job, pair: Pair, given: range | None, settings: Settings, rig: KnownRig
) -> tuple[range, levels.Matched]:
    corners, width = pair.geometry.disparities, pair.grid[1]
    blind = len(corners) < FEWEST_MATCHES
    search = given or (blind and rig.search) or search_range.widest_range(corners, width)
    coarse = levels.match_coarsely(job, pair, search, settings)
    if given is None and not blind:
        found = search_range.found_range(coarse.confirmed(LEFT), coarse.factor, corners, width)
        search = rig.range_for(found)
    return search, coarse


def _maps(
    job: Job, matched: levels.Matched, filled: occlusions.Filled, weight: float, repeats: Repeats
) -> dict[str, NDArray[Any]]:
    """Return the result's maps, at the size of the pair that was matched."""
    view, quick = matched.view, job.options.tol >= levels.QUICK_TOL
    surface, textures = surfaces.aligned(view, filled, weight, quick, job.threads)
    greys = view.own.planes[3], view.other.planes[3]
    undecided = undecided_pixels(("left", "right"), greys, view.own.known, job.threads)
    undecided |= repeats.pixels(matched.factor, undecided.shape)
    # The last step has smoothed away the roughness that tells of errors.
    sureness = confidence(filled.valid, filled.disparity[None], textures, undecided, job.threads)
    return {
        "solution": surface.astype(np.float64),
        "certified": matched.result.solution,
        "valid": filled.valid & ~undecided,
        "confidence": sureness,
    }


def _result(
    job: Job,
    pair: Pair,
    matched: levels.Matched,
    filled: occlusions.Filled,
    maps: dict[str, NDArray[Any]],
    search: range,
    range_was_found: bool,
    haste: Haste,
) -> StereoResult:
    factor = matched.factor
    if range_was_found and occlusions.seems_swapped(filled):
        message = "left and right seem to be swapped, so the disparities are negative"
        warn_caller(message, UserWarning)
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
