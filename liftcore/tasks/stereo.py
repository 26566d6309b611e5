"""Disparity from a rectified stereo pair."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore import checks
from liftcore.backends import machine, select_device
from liftcore.backends.cpu import stereo as kernels
from liftcore.backends.cpu.lifting import CpuLifting
from liftcore.regularizers import TV
from liftcore.result import Result
from liftcore.solvers.grid_inputs import MOST_LABELS
from liftcore.solvers.lifting import Lifting, solver_bytes
from liftcore.solvers.loop import Callback, SolveOptions
from liftcore.tasks import images, occlusions

# The right view only serves to find occlusions, for which this is plenty.
RIGHT_VIEW_TOL = 1e-2
RIGHT_VIEW_MAX_ITER = 50
RIGHT_VIEW_TIME_SHARE = 0.35

# The planes, the weights and the maps of both views.
BYTES_PER_PIXEL = 80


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
    device, threads = select_device(device), machine.select_threads(threads)
    weight = float(checks.weights("weight", checks.number("weight", weight)))
    first, second = images.image_channels("left", left), images.image_channels("right", right)
    grid = first.shape[:2]
    if second.shape[:2] != grid:
        raise ValueError(f"left and right must have one size, got {grid} and {second.shape[:2]}")
    search = _search_range(disparities, width=grid[1])
    machine.require_memory(
        solver_bytes(CpuLifting(threads), grid, len(search), isotropic=False)
        + (4 * len(search) + BYTES_PER_PIXEL) * grid[0] * grid[1],
        f"stereo on {grid[1]}x{grid[0]} pixels with {len(search)} disparities",
        "narrow the range of disparities, or scale the images down",
    )
    first, second = images.normalised_planes(first, second)

    def solve_view(
        own: kernels.Planes, other: kernels.Planes, options: SolveOptions, time_share: float
    ) -> tuple[Result, NDArray[np.float32]]:
        cost = kernels.matching_cost(own, other, search, threads)
        regularizer = TV(edge_weights(own, weight), isotropic=False)
        solver = Lifting(cost, regularizer, np.array(search), device=device, threads=threads)
        if time_limit is not None:
            left_over = time_limit * time_share - (time.perf_counter() - started)
            options = dataclasses.replace(options, time_limit=max(left_over, 0))
        return solver.solve(**vars(options)), cost

    # In a mirror, the right image is the left one of a pair with the same disparities.
    rough = SolveOptions(
        max(tol, RIGHT_VIEW_TOL),
        RIGHT_VIEW_MAX_ITER if max_iter is None else min(max_iter, RIGHT_VIEW_MAX_ITER),
    )
    mirrored = solve_view(second[..., ::-1], first[..., ::-1], rough, RIGHT_VIEW_TIME_SHARE)[0]
    result, cost = solve_view(first, second, options, 1)
    fine = result.solution + _subpixel_offsets(cost, result.solution - search.start)
    del cost
    solution, valid = occlusions.fill(
        first, search, result.solution, fine, mirrored.solution[:, ::-1], threads
    )
    fields: dict[str, Any] = {"solution": solution, "seconds": time.perf_counter() - started}
    return StereoResult(**(vars(result) | fields), certified=result.solution, valid=valid)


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


def _subpixel_offsets(cost: NDArray[np.float32], labels: NDArray[np.float64]) -> NDArray[Any]:
    """Fit a V, the shape of absolute differences, to the costs around each label."""
    index, last = labels.astype(np.intp), cost.shape[2] - 1
    first_cell = np.arange(0, cost.size, last + 1).reshape(index.shape)
    below, at, above = (cost.take(first_cell + (index + by).clip(0, last)) for by in (-1, 0, 1))
    offsets = (below - above) / (2 * np.maximum(np.maximum(below, above) - at, 1e-3))
    return np.where((index > 0) & (index < last), offsets.clip(-0.5, 0.5), 0)
