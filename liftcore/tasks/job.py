"""What all tasks share: the solver's options, one clock, and the final result."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from liftcore.core import devices
from liftcore.core.loop import SolveOptions, Solver, StopCheck
from liftcore.core.result import Result
from liftcore.runtime.library_threads import blas_threads
from liftcore.runtime.mpi.ranks import Ranks

AnyResult = TypeVar("AnyResult", bound=Result)
Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")


def task(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """Make a public task of a function.

    It runs with one thread in the BLAS, whose idle threads would spin beside our kernels. If its
    first argument is a Raster, that warns of other Rasters that lie elsewhere.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Item:
        given = dict(zip(names, arguments, strict=False)) | options
        first: Any = given.get(names[0])
        if hasattr(first, "_warn_of_other_grids"):
            first._warn_of_other_grids(names[0], given)
        with blas_threads(1):
            return function(*arguments, **options)

    return run


class Job:
    """One call of a task. Its time limit covers all that the task does up to the last solve."""

    def __init__(
        self, options: SolveOptions, device: str, threads: int | None, ranks: Ranks | None = None
    ) -> None:
        self._started = time.perf_counter()
        self.options, self.ranks = options, ranks
        self.device, self.threads = devices.share(ranks, device, threads)

    @property
    def place(self) -> dict[str, Any]:
        shared = {} if self.ranks is None else {"comm": self.ranks}
        return {"device": self.device, "threads": self.threads, **shared}

    def deadline(self, time_share: float) -> float:
        """Return the time on `perf_counter` at which this share of the time limit is used up."""
        limit = self.options.time_limit
        return math.inf if limit is None else self._started + time_share * limit

    def overdue(self, time_share: float) -> bool:
        return time.perf_counter() > self.deadline(time_share)

    def in_parallel(self, work: Callable[[int], Item], items: int) -> list[Item]:
        """For work that NumPy and SciPy do without the GIL."""
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(work, range(items)))

    def solve(
        self,
        solver: Solver[AnyResult],
        time_share: float = 1,
        shown: Callable[[AnyResult], dict[str, Any]] | None = None,
        **changes: Any,
    ) -> AnyResult:
        """Solve until `time_share` of the time limit is used up, and close the solver.

        `shown` gives the fields to replace in each result. `changes` replace some of the caller's
        options.
        """

        def moved(result: AnyResult) -> AnyResult:
            return result if shown is None else dataclasses.replace(result, **shown(result))

        with solver:
            solver._gives_indices = False  # a task's solution is not in the solver's labels
            options = vars(self.options) | changes
            callback = options["callback"]
            if callback is not None and not isinstance(callback, StopCheck):
                options["callback"] = lambda result: callback(moved(result))
            if self.options.time_limit is not None:
                options["time_limit"] = max(self.deadline(time_share) - time.perf_counter(), 0)
            return moved(solver.solve(**options))

    def solve_roughly(self, solver: Solver, time_share: float, tol: float, max_iter: int) -> Result:
        """For a solve whose figures the caller never sees."""
        asked = self.options.max_iter
        limits: dict[str, Any] = {
            "tol": max(tol, self.options.tol),
            "max_iter": min(max_iter, max_iter if asked is None else asked),
        }
        return self.solve(solver, time_share, callback=None, progress=False, **limits)

    def finish(self, kind: type[AnyResult], result: Result, **fields: Any) -> AnyResult:
        fields["seconds"] = time.perf_counter() - self._started
        shared = {field.name for field in dataclasses.fields(kind)} & vars(result).keys()
        return kind(**({name: getattr(result, name) for name in shared} | fields))


def labelling_bytes(
    peak_bytes: Callable[[tuple[int, ...], int], int],
    grid: tuple[int, ...],
    labels: int,
    device: str,
) -> int:
    """Return the host's peak for float32 costs, those included, from a solver's on the CPU."""
    if device.startswith("cuda"):  # the solver checks its GPU, and little else stays here
        return 4 * math.prod(grid) * labels
    return peak_bytes(grid, labels)


def joined(parts: Sequence[Result]) -> Result:
    """Add up the figures of independent problems. The rest is that of the least finished one."""
    reasons = "gap", "relaxation", "estimate", None
    worst = max(parts, key=lambda part: (reasons.index(part.reason), part.residual))
    sums: dict[str, Any] = {}
    for name in "energy", "lower_bound", "relaxed_energy", "relaxed_bound", "iterations", "seconds":
        values = [getattr(part, name) for part in parts]
        sums[name] = None if None in values else sum(values)
    gap = None if sums["lower_bound"] is None else max(part.gap or 0 for part in parts)
    return dataclasses.replace(worst, **sums, gap=gap)
