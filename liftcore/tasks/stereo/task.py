"""Disparity from a rectified stereo pair."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from liftcore.core.loop import Callback
from liftcore.core.self_test import Trial
from liftcore.tasks.job import task
from liftcore.tasks.stereo import self_test
from liftcore.tasks.stereo.rig import KnownRig
from liftcore.tasks.stereo.steps import StereoResult, match_pair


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
        default it is "truncated", or "tv" if `intervals` are given.
    weight
        Multiplies the regulariser: more is smoother.
    method
        "lifting" tries every whole disparity. "sublabel" also samples the cost between the pixels.
        Under the truncated model it does so around the answer, which gives `certified` fractions.
        Under "tv" or "isotropic", `SublabelLifting` solves on all samples.
    intervals, subpixel
        For "sublabel": the intervals of `SublabelLifting`, by default one for 4 pixels and at most
        16; and the samples of the cost in a pixel, by default 4 if truncated and else 2.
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
    options = {name: value for name, value in locals().items() if name not in ("left", "right")}
    return match_pair(left, right, options, KnownRig(), Trial(stereo, self_test.problem))
