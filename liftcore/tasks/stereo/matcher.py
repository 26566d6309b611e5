"""Disparity for a sequence of pairs from one rig."""

from __future__ import annotations

import inspect
import threading
from typing import Any

from numpy.typing import ArrayLike

from liftcore.core.self_test import Trial
from liftcore.runtime.cpu.pages import Recycler
from liftcore.tasks.job import task
from liftcore.tasks.stereo import self_test
from liftcore.tasks.stereo.request import Request
from liftcore.tasks.stereo.rig import KnownRig
from liftcore.tasks.stereo.steps import StereoResult, match_pair
from liftcore.tasks.stereo.task import stereo


class StereoMatcher:
    """Runs `stereo` on one pair after another, and keeps its buffers and what it knows of the rig.

    The rows' offset is averaged over the frames. A range that was found stays for as long as it
    suits the scene, and a frame without corners takes both from those before it. Each result has
    its own certificate. The end of a `with` block frees the buffers.

    Parameters
    ----------
    disparities, options
        As for `stereo`. They apply to every pair, and a time limit is for each pair.

    Examples
    --------
    >>> frames = np.random.default_rng(0).random((2, 48, 64))
    >>> with lc.StereoMatcher((0, 7)) as matcher:
    ...     for left in frames:
    ...         print(np.median(matcher.match(left, np.roll(left, -3, axis=1)).solution).round())
    3.0
    3.0
    """

    def __init__(self, disparities: tuple[int, int] | None = None, **options: Any) -> None:
        given = inspect.signature(stereo).bind(None, None, disparities, **options)
        given.apply_defaults()
        self._options = dict(list(given.arguments.items())[2:])
        Request(**self._options)  # refuses bad options now
        self._rig: KnownRig | None = KnownRig()
        # Under a budget, pages must not wait for the next frame beside those in use.
        self._recycler = Recycler(keeps_all=options.get("memory") is None)
        self._matching = threading.Lock()

    def match(
        self,
        left: ArrayLike,
        right: ArrayLike,
        *,
        left_mask: ArrayLike | None = None,
        right_mask: ArrayLike | None = None,
    ) -> StereoResult:
        """Match the next pair. A mask that is given here replaces the matcher's own for it."""
        return _match(left, right, left_mask, right_mask, self)

    def close(self) -> None:
        """Free the buffers now. The results stay as they are."""
        with self._matching:
            self._rig, self._recycler = None, Recycler()

    def __enter__(self) -> StereoMatcher:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@task
def _match(
    left: ArrayLike, right: ArrayLike, left_mask: Any, right_mask: Any, matcher: StereoMatcher
) -> StereoResult:
    if matcher._matching.locked():
        raise RuntimeError("this matcher is already matching: give each thread its own")
    if matcher._rig is None:
        raise RuntimeError("this matcher is closed: build a new one")
    masks = {"left_mask": left_mask, "right_mask": right_mask}
    options = matcher._options | {name: mask for name, mask in masks.items() if mask is not None}
    with matcher._matching, matcher._recycler.use():
        result = match_pair(left, right, options, matcher._rig, Trial(stereo, self_test.problem))
        matcher._recycler.drop_unused()
    return result
