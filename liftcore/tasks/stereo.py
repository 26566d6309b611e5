"""Disparity from a rectified stereo pair."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore import checks
from liftcore.backends import machine
from liftcore.backends.cpu import stereo as kernels
from liftcore.backends.cpu.lifting import CpuLifting
from liftcore.backends.cuda import stereo as cuda_kernels
from liftcore.backends.cuda.gpu import Gpu
from liftcore.backends.cuda.layouts import CudaFootprint
from liftcore.regularizers import TV
from liftcore.result import Result
from liftcore.solvers import devices
from liftcore.solvers.grid_inputs import MOST_LABELS
from liftcore.solvers.lifting import Lifting
from liftcore.solvers.lifting_inputs import solver_bytes
from liftcore.solvers.loop import Callback, SolveOptions
from liftcore.tasks import images, occlusions

# The right view only serves to find occlusions, for which this is plenty.
RIGHT_VIEW_TOL = 1e-2
RIGHT_VIEW_MAX_ITER = 50
RIGHT_VIEW_TIME_SHARE = 0.35

# The planes, the weights and the maps of both views; and a GPU's features and weights.
BYTES_PER_PIXEL, GPU_BYTES_PER_PIXEL = 96, 68


@dataclass(frozen=True, eq=False, kw_only=True)
class StereoResult(Result):
    """A Result whose `solution` is refined: sub-pixel, and filled where a match is missing.

    Attributes
    ----------
    certified
        The solver's whole-pixel disparities. `energy`, `lower_bound` and `gap` are about these.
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
    tol, max_iter, time_limit, callback, progress
        As for `Lifting.solve`. The callback sees the solver's unrefined results, and the
        refinement runs after the time limit.
    device, threads
        As for `Lifting`.
    """
    started = time.perf_counter()
    options = SolveOptions(tol, max_iter, time_limit, callback, progress)
    threads = machine.select_threads(threads)
    weight = float(checks.weights("weight", checks.number("weight", weight)))
    first, second = images.image_channels("left", left), images.image_channels("right", right)
    grid = first.shape[:2]
    if second.shape[:2] != grid:
        raise ValueError(f"left and right must have one size, got {grid} and {second.shape[:2]}")
    search = _search_range(disparities, width=grid[1])
    gpu = _select_gpu(device, grid, len(search), threads)
    first, second = images.normalised_planes(first, second)

    def solve_view(
        own: kernels.Planes, other: kernels.Planes, options: SolveOptions, time_share: float
    ) -> Result:
        volume: Any = cost.fill(own, other, search)
        regularizer = TV(edge_weights(own, weight), isotropic=False)
        place = "cpu" if gpu is None else gpu.name
        with Lifting(
            volume, regularizer, np.array(search), device=place, threads=threads
        ) as solver:
            if time_limit is not None:
                left_over = time_limit * time_share - (time.perf_counter() - started)
                options = dataclasses.replace(options, time_limit=max(left_over, 0))
            return solver.solve(**vars(options))

    # In a mirror, the right image is the left one of a pair with the same disparities.
    rough = SolveOptions(
        max(tol, RIGHT_VIEW_TOL),
        RIGHT_VIEW_MAX_ITER if max_iter is None else min(max_iter, RIGHT_VIEW_MAX_ITER),
    )
    cost = kernels.MatchingCost(threads) if gpu is None else cuda_kernels.MatchingCost(gpu)
    with closing(cost):
        mirrored = solve_view(second[..., ::-1], first[..., ::-1], rough, RIGHT_VIEW_TIME_SHARE)
    with closing(cost):
        result = solve_view(first, second, options, 1)
        index = (result.solution - search.start).astype(np.int32)
        fine = result.solution + _subpixel_offsets(cost.around(index), index, len(search))
    solution, valid = occlusions.fill(
        first, search, result.solution, fine, mirrored.solution[:, ::-1], threads
    )
    fields: dict[str, Any] = {"solution": solution, "seconds": time.perf_counter() - started}
    return StereoResult(**(vars(result) | fields), certified=result.solution, valid=valid)


def _select_gpu(device: str, grid: tuple[int, ...], count: int, threads: int) -> Gpu | None:
    """Also refuses a problem that does not fit where it is to run."""
    pixels = grid[0] * grid[1]
    what = f"stereo on {grid[1]}x{grid[0]} pixels with {count} disparities"
    advice = "narrow the range of disparities, or scale the images down"
    on_gpu = solver_bytes(CudaFootprint(), grid, count, isotropic=False)
    on_gpu += (4 * count + GPU_BYTES_PER_PIXEL) * pixels
    gpu = devices.select_gpu(device, devices.Demand(what, pixels * count, on_gpu, StereoTrial()))
    on_host = BYTES_PER_PIXEL * pixels
    if gpu is None:
        on_host += solver_bytes(CpuLifting(threads), grid, count, False) + 4 * count * pixels
    else:
        gpu.require_memory(on_gpu, what, advice)
    machine.require_memory(on_host, what, advice)
    return gpu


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


def _subpixel_offsets(
    around: NDArray[np.float32], index: NDArray[np.int32], count: int
) -> NDArray[Any]:
    """Fit a V, the shape of absolute differences, to the costs around each label."""
    below, at, above = around
    offsets = (below - above) / (2 * np.maximum(np.maximum(below, above) - at, 1e-3))
    return np.where((index > 0) & (index < count - 1), offsets.clip(-0.5, 0.5), 0)


@dataclass(frozen=True)
class StereoTrial:
    """Noisy random dots at two depths: see devices.Trial."""

    def prepare(self, size: int) -> Callable[[str], Result]:
        rng, highest = np.random.default_rng(0), min(size // 4 + 1, 63)
        left = rng.random((size, size + size // 4, 3))
        halves = np.array_split(left, 2)
        shifted = [np.roll(half, -highest // (2 + i), 1) for i, half in enumerate(halves)]
        right = np.concatenate(shifted) + rng.normal(0, 0.05, left.shape)
        return lambda device: stereo(left, right, (0, highest), device=device, max_iter=2000)
