"""Keeps a time limit, and answers an interrupt, where the full pair would take too long."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from liftcore.core.loop import StopCheck
from liftcore.core.result import Status
from liftcore.tasks.job import Job
from liftcore.tasks.stereo.levels import Matched

# A pair with fewer cells has an answer within a second anyway.
QUICK_CELLS = 2**25

# For each cell, a whole match takes this many times as long as the coarse left view.
SLOWDOWN = 2.2


class _Abandoned(Exception):
    pass


class Haste:
    """Ranks would have to agree on each of its decisions, so with them it does nothing."""

    def __init__(self, job: Job) -> None:
        self._job, self._watching = job, False
        self.status: Status = "time_limit"  # of a reduced answer
        self._asked_to_stop()  # from here on, the command line waits for an answer

    def _asked_to_stop(self) -> bool:
        callback = self._job.options.callback
        return isinstance(callback, StopCheck) and callback.should_stop()

    def check(self) -> None:
        if self._watching and self._asked_to_stop():
            self.status = "stopped"
            raise _Abandoned
        if self._watching and time.perf_counter() > self._job.deadline(1):
            raise _Abandoned

    def matched(
        self,
        coarse: Matched,
        cells: int,
        factors: Callable[[int], list[int]],
        match: Callable[[int, Matched, bool], Matched],
    ) -> Matched:
        """Go from `coarse` down to the least factor that there is time for.

        `factors` gives the way there. `match` takes a factor, the answer so far, and whether this
        is the last one.
        """
        job, least, best = self._job, 1, coarse
        self._watching = cells >= QUICK_CELLS and job.ranks is None and coarse.factor > 1
        if self._watching:
            pace = SLOWDOWN * coarse.result.seconds / math.prod(coarse.view.shape)
            seconds = max(job.deadline(1) - time.perf_counter(), 1e-9)
            least = max(math.ceil((pace * cells / seconds) ** (1 / 3)), 1)
            if least >= coarse.factor:
                return coarse
        for factor in factors(least):
            try:
                found = match(factor, best, factor == least)
            except _Abandoned:
                return best
            result = found.result
            self.status = "stopped" if result.status == "stopped" else self.status
            if (
                self._watching
                and result.status in ("stopped", "time_limit")
                and not result.iterations
            ):
                return best
            best = found
        return best
