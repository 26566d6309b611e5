"""The motion of every pixel between two pictures."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, devices
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.solvers.vector_lifting import self_test
from liftcore.solvers.vector_lifting.buffers import bytes_per_pixel
from liftcore.solvers.vector_lifting.cpu import tabulate
from liftcore.solvers.vector_lifting.problem import MatchCost
from liftcore.solvers.vector_lifting.solver import VectorLifting, VectorResult
from liftcore.tasks import images
from liftcore.tasks.flow import cost, occlusions, refinement
from liftcore.tasks.job import Job

# The relaxation is not tight, and leaves gaps of a percent or more. The flow settles long before.
TOL, MAX_ITER = 0.05, 20

# The first is net of the relaxation's buffers, which count among the lines but are seldom written.
SOLVING_BYTES_PER_PIXEL, REFINING_BYTES_PER_PIXEL = 60, 700

# Costs are stored if they fit this share of the memory that is left, and else computed as needed.
STORED_SHARE = 0.7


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
    """

    certified: NDArray[np.float64] = field(repr=False)
    occluded: NDArray[np.bool_] = field(repr=False)


class _FlowSolver(VectorLifting):
    _default_max_iter = MAX_ITER


def optical_flow(
    first: ArrayLike,
    second: ArrayLike,
    max_motion: float | tuple[float, float] = 25,
    *,
    weight: float = 1.0,
    tol: float = TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> FlowResult:
    """Find (u, v) with ``first[y, x] = second[y + v, x + u]`` at every pixel of `first`.

    Every whole offset within `max_motion` is tried with `VectorLifting`, so small objects that move
    far are found too. The answer is then refined. docs/flow.md has the energy.

    Parameters
    ----------
    first, second
        Images of one size, grey or colour with the channels last, of any real type and range.
    max_motion
        The farthest that a pixel moves along each axis: one number, or one for x and one for y.
        Time and memory grow with its square.
    weight
        Multiplies the regulariser: more is smoother.
    tol, max_iter, time_limit, callback, progress
        As for `Lifting.solve`, but with a gap of 0.05 and at most 20 iterations by default. The
        callback sees the solver's unrefined results, and the refinement runs after the time limit.
    device, threads
        As for `Lifting`.
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    if (weight := checks.weight("weight", weight)) > 1e100:
        raise ValueError(f"weight must be 1e100 or less, got {weight:g}")
    pictures = images.image_pair({"first": first, "second": second})
    grid = pictures[0].shape[:2]
    search_radius = _search_radius(max_motion, grid)
    counts = [2 * along + 1 for along in search_radius]
    what = f"flow on {grid[1]}x{grid[0]} pixels with max_motion {max_motion}"
    pixels = math.prod(grid)
    lines = pixels * bytes_per_pixel(counts, 2, joint=True, relaxes=True)
    trial = Trial(VectorLifting, self_test.problem, (2, True))
    demand = devices.Demand(what, pixels * math.prod(counts), lines, trial)
    gpu = devices.select_gpu(job.device, demand)
    solving = pixels * SOLVING_BYTES_PER_PIXEL + (lines if gpu is None else 0)
    spare = machine.available_memory() - pixels * REFINING_BYTES_PER_PIXEL - lines
    # A GPU computes a cost sooner than it would read it.
    stored = gpu is None and demand.cells < STORED_SHARE * spare
    needed = max(solving + stored * demand.cells, pixels * REFINING_BYTES_PER_PIXEL)
    machine.require_memory(needed, what, "lower max_motion, or shrink the pictures")

    images.refuse_unless_finite(("first", "second"), pictures)
    own, other = images.normalised_planes(*pictures)
    matches = cost.match_cost(own, other, search_radius)
    solver = _FlowSolver(
        _tabulated(matches, job.threads) if stored else matches,
        TV(cost.edge_weights(own, weight), isotropic=False, coupling="l1"),
        [np.arange(-along, along + 1) for along in search_radius],
        device="cpu" if gpu is None else gpu.name,
        threads=job.threads,
    )
    result = job.solve(solver, shown=_x_first)

    whole = np.moveaxis(result.solution[..., ::-1], -1, 0)
    hidden = occlusions.occluded(matches, whole.astype(np.intp))
    flow = occlusions.filled(whole.astype(np.float32, order="C"), own, hidden)
    flow = refinement.refined(own, other, flow, hidden, weight)
    farthest = np.reshape(search_radius, (2, 1, 1)) + 1
    flow = flow.clip(-farthest, farthest)
    solution = np.stack(flow[::-1], -1, dtype=np.float64)  # type: ignore[call-overload]
    return job.finish(
        FlowResult, result, solution=solution, certified=result.solution, occluded=hidden
    )


def _search_radius(max_motion: object, grid: tuple[int, ...]) -> tuple[int, int]:
    """Return it along y and x. What leaves the picture from every pixel is left out."""
    max_motion = checks.listed(max_motion)
    pair = max_motion if isinstance(max_motion, list | tuple) else (max_motion, max_motion)
    if len(pair) != 2:
        raise ValueError(f"max_motion must be a number, or a pair for x and y, got {max_motion!r}")
    x, y = (checks.weight("max_motion", along) for along in pair)
    return min(math.ceil(y), grid[0] - 1), min(math.ceil(x), grid[1] - 1)


def _tabulated(matches: MatchCost, threads: int) -> NDArray[np.uint8]:
    return tabulate(matches, range(matches.first[0].size), threads).reshape(matches.shape)


def _x_first(result: VectorResult) -> dict[str, Any]:
    """The solver's channels are y and then x, so that a row of costs lies along a row of pixels."""
    return {name: getattr(result, name)[..., ::-1].copy() for name in ("solution", "interpolated")}
