"""Depth, and an image that is sharp everywhere, from pictures with a moving focus."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions, warn_caller
from liftcore.core.result import Result
from liftcore.runtime import machine
from liftcore.solvers import lifting
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks import images, label_models, scales
from liftcore.tasks.focus import alignment, exposure
from liftcore.tasks.focus.alignment import Plane, Transform
from liftcore.tasks.job import Job, labelling_bytes, task

Map = NDArray[np.float64]

# Shares of the image's longer side: the weight of a jump across the whole stack, and the reach of
# a blurred edge's halo.
EDGE_WEIGHT, HALO = 0.014, 0.04

TWICE_IN_FOCUS = 0.1  # the share of the clear details that may be so, by chance or at an edge

JUMP_SHARE = 0.25  # of the frames: under the truncated model, a taller step costs no more

# Beside the solver: the sharpness and the wider flows that a stiff term often needs; and the maps.
BYTES_PER_CELL, BYTES_PER_PIXEL = 9, 50


@dataclass(frozen=True, eq=False, kw_only=True)
class FocusResult(Result):
    """A Result whose `solution` is refined: the depth between the frames, in `positions`' units.

    All maps are in the view of the middle frame, ``stack[len(stack) // 2]``.

    Attributes
    ----------
    certified
        The solver's frame indices. `energy`, `lower_bound` and `gap` are about these.
    all_in_focus
        The sharp image, at the middle frame's exposure.
    transforms
        For each frame, the 3 by 3 matrix that takes (y, x, 1) in the maps to that frame.

    Examples
    --------
    >>> texture = np.random.default_rng(0).random((32, 32))
    >>> stack = [0.5 + contrast * (texture - 0.5) for contrast in (0.2, 1.0, 0.2)]
    >>> result = lc.depth_from_focus(stack, align=False)
    >>> result.all_in_focus.shape, result.transforms.shape
    ((32, 32), (3, 3, 3))
    """

    certified: Map = field(repr=False)
    all_in_focus: Map = field(repr=False)
    transforms: Map = field(repr=False)


@task
def depth_from_focus(
    stack: ArrayLike | Sequence[ArrayLike],
    positions: ArrayLike | None = None,
    *,
    align: bool = True,
    model: str = "tv",
    weight: float = 1.0,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> FocusResult:
    """Find the focus at which each pixel is sharpest. docs/guide/focus.md has the energy.

    Parameters
    ----------
    stack
        Two or more images of one size, in the order of their focus: grey, or colour with the
        channels last.
    positions
        Each frame's distance of focus, increasing or decreasing; by default 0, 1, 2, ...
    align
        Whether to undo the shift, rotation and change of scale between the frames.
    model
        The regulariser, as for `stereo`.
    weight
        Multiplies the regulariser: more is smoother.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for `Lifting` and its `solve`. The callback sees results like `certified`.

    Examples
    --------
    >>> texture = np.random.default_rng(0).random((32, 32))
    >>> stack = [0.5 + contrast * (texture - 0.5) for contrast in (0.2, 1.0, 0.2)]
    >>> result = lc.depth_from_focus(stack, align=False)
    >>> print(np.median(result.solution).round(1))
    1.0
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    checks.choice("model", model, label_models.MODELS)
    weight, frames = checks.weight("weight", weight), _frames(stack)
    count, (height, width, channels) = len(frames), frames[0].shape
    depths = _positions(positions, count)
    needed = height * width * (BYTES_PER_CELL * count + BYTES_PER_PIXEL)
    needed += labelling_bytes(lifting.peak_bytes, (height, width), count, job.device)
    what = f"depth from {count} frames of {width}x{height} pixels"
    machine.require_memory(needed, what, "use fewer frames, or scale them down")
    images.refuse_unless_finite((f"stack[{k}]" for k in range(count)), frames)

    usual = images.joint_range(*frames)
    greys = job.in_parallel(lambda k: _grey(frames[k], usual), count)
    moves = alignment.transforms(greys) if checks.flag("align", align) else [np.eye(3)] * count
    # Interpolation blurs unevenly, so the sharpness is measured first and moved afterwards.
    maps = job.in_parallel(lambda k: alignment.warped(_sharpness(greys[k]), moves[k]), count)
    sharpness = np.stack(maps, -1)
    greys.clear()
    maps.clear()
    gains = exposure.gains(frames, moves)
    sharpness *= gains.mean(1).astype(np.float32)
    first, last = _fill_unseen(sharpness)
    if _seems_out_of_order(sharpness):
        warn_caller(
            "the frames seem to be out of order: many pixels come into focus twice", UserWarning
        )
    side = max(height, width, 200)
    usual_weight = EDGE_WEIGHT * side / (count - 1)
    sizes = {"step": 1, "limit": max(JUMP_SHARE * count, 1), "steepness": usual_weight}
    regularizer = label_models.regularizer(model, weight * usual_weight, (height, width), **sizes)
    result = job.solve(Lifting(_cost(sharpness, round(HALO * side)), regularizer, **job.place))

    fine = _between_frames(sharpness, result.solution.astype(np.intp), side // 160 * 2 + 3)
    del sharpness
    seen = fine.clip(first, last)
    planes = job.in_parallel(
        lambda c: _blend([f[..., c] for f in frames], moves, gains[:, c], seen), channels
    )
    return job.finish(
        FocusResult,
        result,
        solution=np.interp(fine, np.arange(count), depths),
        certified=result.solution,
        all_in_focus=np.stack(planes, -1) if channels > 1 else planes[0],
        transforms=np.array(moves),
    )


def _frames(stack: object) -> list[NDArray[Any]]:
    if not isinstance(stack, list | tuple):
        stack = checks.real_array("stack", stack)
        if stack.ndim not in (3, 4):
            raise ValueError(
                f"stack must have shape (frames, height, width, ...), got {stack.shape}"
            )
    frames = [images.image_channels(f"stack[{k}]", frame) for k, frame in enumerate(stack)]
    if len(frames) < 2:
        raise ValueError(f"stack must have two frames or more, got {len(frames)}")
    for k, frame in enumerate(frames):
        if frame.shape != frames[0].shape:
            raise ValueError(
                f"stack[{k}] has shape {frame.shape}, but stack[0] has {frames[0].shape}"
            )
    return frames


def _positions(positions: object, count: int) -> Map:
    values = checks.real_array("positions", np.arange(count) if positions is None else positions)
    if values.shape != (count,):
        raise ValueError(
            f"positions must have a value for each of {count} frames, got {values.shape}"
        )
    checks.finite_array("positions", values)
    rises = np.sign(np.diff(values.astype(np.float64)))
    checks.refuse(
        "positions", values, np.append(False, rises * rises[0] <= 0), "increasing or decreasing"
    )
    return values.astype(np.float64)


def _grey(frame: NDArray[Any], usual: scales.Range) -> Plane:
    """From about 0 to 1. A hot pixel or a fill would be the sharpest detail of all."""
    grey = frame.mean(2, float)
    grey = (
        images.filled_in(grey, ~far)
        if (far := usual.excludes(grey, 1)).any() and not far.all()
        else grey
    )
    return np.asarray((grey - usual.low) / (usual.span or 1), np.float32)


def _seems_out_of_order(sharpness: Plane) -> bool:
    """In order, a detail's sharpness rises to one peak and falls again."""
    step = max(min(sharpness.shape[:2]) // 100, 1)
    profiles = sharpness[::step, ::step].reshape(-1, sharpness.shape[-1])
    rising = np.maximum.accumulate(profiles, 1)
    falling = np.maximum.accumulate(profiles[:, ::-1], 1)[:, ::-1]
    dips, heights = (np.minimum(rising, falling) - profiles).max(1), np.ptp(profiles, axis=1)
    clear = heights > 0.6 * rising[:, -1]
    clear &= heights >= np.median(heights)
    return bool(clear.mean() > 0.1 and np.mean(dips[clear] > 0.3 * heights[clear]) > TWICE_IN_FOCUS)


def _sharpness(grey: Plane) -> Plane:
    """The modified Laplacian, summed over a window."""
    from scipy import ndimage

    calm = ndimage.gaussian_filter(grey, 0.8, truncate=3)
    bends = (np.abs(ndimage.correlate1d(calm, [1, -2, 1], axis)) for axis in (0, 1))
    return np.asarray(ndimage.uniform_filter(next(bends) + next(bends), 5)).clip(0)


def _fill_unseen(sharpness: Plane) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """A frame that does not show a pixel counts as its least sharp. Returns those that do."""
    unseen = np.isnan(sharpness)
    least = np.nan_to_num(np.fmin.reduce(sharpness, -1, keepdims=True))
    np.copyto(sharpness, least, where=unseen)
    return unseen.argmin(-1), sharpness.shape[-1] - 1 - unseen[..., ::-1].argmin(-1)


def _cost(sharpness: Plane, halo: int) -> Plane:
    """Faint detail counts little beside strong detail, whose blur it may be."""
    from scipy import ndimage

    cost = sharpness * sharpness
    peak = cost.max(-1)
    nearby = ndimage.uniform_filter(ndimage.maximum_filter(peak, halo), halo).clip(0)
    np.subtract(peak[..., None], cost, out=cost)
    cost /= (nearby + np.median(peak) + 1e-12)[..., None]
    cost /= 4 * cost.mean(dtype=np.float64) or 1
    return np.asarray(cost)


def _between_frames(sharpness: Plane, index: NDArray[np.intp], window: int) -> Map:
    """Fit a Gaussian to the sharpness around each pixel's frame, and average the clear peaks."""
    from scipy import ndimage

    last = sharpness.shape[-1] - 1
    if last < 2:
        return index.astype(np.float64)
    middle = index.clip(1, last - 1)
    below, at, above = (
        np.take_along_axis(sharpness, middle[..., None] + by, -1)[..., 0] for by in (-1, 0, 1)
    )
    rise, fall = (np.log((at + 1e-9) / (side + 1e-9)) for side in (below, above))
    peak = middle + (rise - fall) / (2 * np.maximum(rise + fall, 1e-3))
    clarity = (at * (rise + fall).clip(0, 2)) ** 2 * (np.abs(peak - index) < 1)
    clarity += 1e-3 * clarity.mean() + 1e-30
    peak = peak.clip(index - 0.75, index + 0.75)
    sums = np.array([clarity * peak, clarity], np.float64)
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, (1, window, window))
    mean = sums[0] / sums[1]
    return np.asarray(mean.clip(index - 0.75, index + 0.75).clip(0, last))


def _blend(planes: Iterable[NDArray[Any]], moves: list[Transform], gains: Map, depth: Map) -> Map:
    """Take each pixel from its nearest frame, and blend only halfway between two."""
    blend = np.zeros(depth.size)
    for k, (plane, move) in enumerate(zip(planes, moves, strict=True)):
        used = np.flatnonzero(np.abs(depth - k) < 0.75)
        share = np.minimum(1.5 - 2 * np.abs(depth.ravel()[used] - k), 1)
        blend[used] += (
            gains[k] * share * alignment.sampled(plane, move, *np.divmod(used, depth.shape[1]))
        )
    return blend.reshape(depth.shape)
