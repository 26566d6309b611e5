"""The solve loop that all solvers share: stopping, progress, interruption and history."""

from __future__ import annotations

import math
import sys
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.result import ConvergenceWarning, Reason, Record, Result, Status
from liftcore.runtime.cuda.results import delivered
from liftcore.runtime.library_threads import library_threads
from liftcore.runtime.mpi.ranks import Ranks

Callback = Callable[[Result], object]
AnySolver = TypeVar("AnySolver", bound="Solver")

if TYPE_CHECKING:  # defaults are in `typing` from Python 3.13 on
    import typing_extensions

    Kind = typing_extensions.TypeVar("Kind", bound=Result, default=Result, covariant=True)
else:
    Kind = TypeVar("Kind")


class Figures(NamedTuple):
    """The fields of Result that say how good the current answer is."""

    energy: float
    lower_bound: float | None
    gap: float | None
    relaxed_energy: float | None
    relaxed_bound: float | None
    residual: float


@dataclass(frozen=True)
class SolveOptions:
    """The arguments of `solve`, checked. Tasks build one early, to refuse before any work."""

    tol: float
    max_iter: int | None
    time_limit: float | None = None
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)  # as Python's own numbers
        keep("tol", checks.number("tol", self.tol))
        if self.max_iter is not None:
            keep("max_iter", checks.integer("max_iter", self.max_iter, least=0))
        if self.time_limit is not None:
            keep("time_limit", checks.number("time_limit", self.time_limit))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")


class StopCheck:
    """A callback that needs no Result, which spares a GPU the transfer of each solution."""

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        self.should_stop = should_stop

    def __call__(self, _: Result) -> bool:
        return self.should_stop()


def warn_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the first line outside liftcore."""
    level, frame = 1, sys._getframe()
    inside = "liftcore", "contextlib"  # a decorator of ours runs in the second
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def in_step(ranks: Ranks | None) -> AbstractContextManager[None]:
    return nullcontext() if ranks is None else ranks.together()


@contextmanager
def _progress_bar(options: SolveOptions) -> Iterator[Callable[[int, float], None]]:
    """Yield show(iterations, residual). The bar measures the way to `tol` on a log scale."""
    if not options.progress:
        yield lambda iterations, residual: None
        return
    from tqdm.auto import tqdm

    target = math.log(min(max(options.tol, 1e-12), 0.5))
    with tqdm(total=100, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}") as bar:

        def show(iterations: int, residual: float) -> None:
            share = 1 if residual <= options.tol else math.log(min(residual, 1)) / target
            bar.set_postfix_str(f"iteration {iterations}, residual {residual:.2e}", refresh=False)
            bar.update(int(100 * min(share, 1)) - bar.n)

        yield show


class Solver(ABC, Generic[Kind]):
    """Base of all solvers. `result` is the latest Result, and None before the first solve."""

    _default_max_iter = 10_000
    _on_device = False
    _gives_indices = False
    _threads: int | None = None  # of the BLAS and the transforms, in a solver that calls them

    def __init__(self, device: str, started: float, ranks: Ranks | None = None) -> None:
        self._ranks = ranks
        self.result: Kind | None = None
        self._device_name = device
        self._iterations = 0
        self._seconds = time.perf_counter() - started
        self._seconds_per_iteration = math.inf
        self._history: list[Record] = []
        self._solving = threading.Lock()
        self._closed = False

    @abstractmethod
    def _release(self) -> None:
        """Free the buffers."""

    def _check_unchanged(self) -> None:
        """Raise if an input that is read in place has changed. Most solvers copy all theirs."""

    def _obstacle(self) -> str | None:
        """Say what keeps further iterations from getting any closer, if anything does."""
        return None

    def _settled(self, tol: float) -> bool:
        """Tell whether the solve has stopped making progress, with its residual above `tol`."""
        return False

    def _doubt(self, result: Result, tol: float) -> str | None:
        """Return a warning for a result that rests on an estimate, if it deserves one."""
        return None

    def _conclude(self) -> None:
        """Do what improves the figures, but is too slow for each evaluation."""

    def _concludes_for_callback(self) -> bool:
        return False

    @abstractmethod
    def _batch_size(self, tol: float) -> int:
        """Return how many iterations are worth running before the next evaluation."""

    @abstractmethod
    def _advance(self, iterations: int, tol: float) -> int | None:
        """Run the iterations and evaluate. An exception must leave the figures true.

        It may do another short piece of work instead, and then returns what that counts as.
        """

    @abstractmethod
    def _figures(self) -> Figures: ...

    @abstractmethod
    def _solution(self) -> NDArray[np.float64]:
        """Return a new array on the host, or any on the solver's GPU."""

    def _solution_and_indices(self) -> tuple[NDArray[np.float64], NDArray[np.int32] | None]:
        """Likewise, with the indices if the solution is a labelling."""
        return self._solution(), None

    def _exclusive(self) -> AbstractContextManager[bool]:
        """Only the lock's own `with` is sure to release it, wherever an interrupt comes."""
        if self._solving.locked():
            raise RuntimeError("this solver is already solving: give each thread its own")
        return self._solving

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("this solver is closed: build a new one")

    def close(self) -> None:
        """Free the solver's buffers now, as the end of a `with` block does. `result` stays."""
        with self._exclusive():
            if not self._closed:
                self._closed = True
                self._release()

    def __enter__(self: AnySolver) -> AnySolver:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def solve(
        self,
        tol: float = 1e-3,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        *,
        on_device: bool = False,
    ) -> Kind:
        """Iterate until the residual is at most `tol`. A further call goes on from there.

        Ctrl-C raises KeyboardInterrupt as usual, and leaves the best answer so far in `result`.

        Parameters
        ----------
        tol
            The residual to reach: see Result.
        max_iter
            The most iterations for this call. By default 10,000, or 500 for `Multigrid`, with a
            ConvergenceWarning if they run out.
        time_limit
            The most seconds for this call. An iteration that has begun is finished.
        callback
            Called after each evaluation with the Result that stopping there would give. A true
            return value stops the solve.
        progress
            Whether to show a progress bar on standard error.
        on_device
            Whether a GPU's solution stays in its memory, for PyTorch or CuPy to take by DLPack.
        """
        with self._exclusive(), in_step(self._ranks):
            options = SolveOptions(tol, max_iter, time_limit, callback, progress)
            self._on_device = checks.flag("on_device", on_device)
            self._require_open()
            if self._ranks is not None:
                self._ranks.require_same(tol=tol, max_iter=max_iter)
                options = replace(options, progress=progress and self._ranks.rank == 0)
            with nullcontext() if self._threads is None else library_threads(self._threads):
                result = self._solve(options)
        if result.status == "max_iter" and max_iter is None:
            warn_caller(
                f"stopped at the default limit of {self._default_max_iter} iterations with "
                f"residual {result.residual:.3g}, above tol={tol:g}: raise max_iter or tol"
            )
        if result.status == "stopped" and max_iter is None and (obstacle := self._obstacle()):
            warn_caller(f"stopped with residual {result.residual:.3g}, above tol: {obstacle}")
        if result.reason == "estimate" and (doubt := self._doubt(result, options.tol)):
            warn_caller(doubt)
        return result

    def _solve(self, options: SolveOptions) -> Kind:
        started = time.perf_counter()
        self._clock_origin, self._tol = started - self._seconds, options.tol
        self._check_unchanged()
        status: Status = "stopped"
        try:
            with _progress_bar(options) as show:
                status = self._iterate(options, started, show)
                self._conclude_and_record()
        finally:
            self.result = cast(Kind, self._snapshot(status))
            self._seconds = self.result.seconds
        return self.result

    def _iterate(
        self, options: SolveOptions, started: float, show: Callable[[int, float], None]
    ) -> Status:
        allowed = self._default_max_iter if options.max_iter is None else options.max_iter
        last_iteration = self._iterations + allowed
        deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        asked_to_stop, figures = False, self._figures()
        while True:
            show(self._iterations, figures.residual)
            if self._converged(figures):
                return "converged"
            if self._obstacle():
                return "stopped"
            seconds_left, pace = deadline - time.perf_counter(), self._seconds_per_iteration
            if self._ranks is not None:
                wishes = zip(*self._ranks.gather((asked_to_stop, -seconds_left, pace)), strict=True)
                asked_to_stop, overdue, pace = map(max, wishes)
                seconds_left = -overdue
            if asked_to_stop:
                return "stopped"
            if self._iterations >= last_iteration:
                return "max_iter"
            if seconds_left <= 0:
                return "time_limit"
            batch = min(self._batch_size(options.tol), last_iteration - self._iterations)
            if batch * pace > seconds_left:
                batch = max(int(seconds_left / pace), 1)
            figures = self._run_batch(batch, options.tol, figures)
            if isinstance(options.callback, StopCheck):
                asked_to_stop = options.callback.should_stop()
            elif options.callback is not None:
                if self._concludes_for_callback():
                    figures = self._conclude_and_record()
                status: Status = "converged" if self._converged(figures) else "stopped"
                self.result = cast(Kind, self._snapshot(status))
                asked_to_stop = bool(options.callback(self.result))

    def _converged(self, figures: Figures) -> bool:
        return figures.residual <= self._tol or self._settled(self._tol)

    def _reason(self, figures: Figures) -> Reason:
        if figures.gap is not None and figures.gap <= self._tol:
            return "gap"
        relaxed = figures.relaxed_energy is not None and figures.residual <= self._tol
        return "relaxation" if relaxed else "estimate"

    def _run_batch(self, iterations: int, tol: float, before: Figures) -> Figures:
        begun = time.perf_counter()
        if (counted := self._advance(iterations, tol)) is None:
            self._seconds_per_iteration = (time.perf_counter() - begun) / iterations
        self._iterations += iterations if counted is None else counted
        if (figures := self._figures()) != before or counted != 0:
            self._record(figures)
        return figures

    def _conclude_and_record(self) -> Figures:
        before = self._figures()
        self._conclude()
        if (figures := self._figures()) != before:
            del self._history[-1:]
            self._record(figures)
        return figures

    def _record(self, figures: Figures) -> None:
        energy, lower_bound, gap, _, _, residual = figures
        seconds = time.perf_counter() - self._clock_origin
        self._history.append(Record(self._iterations, seconds, energy, lower_bound, gap, residual))

    def _snapshot(self, status: Status) -> Result:
        figures = self._figures()
        if not self._history:
            self._record(figures)
        place = self._device_name, self._on_device
        solution, indices = self._solution_and_indices()
        return Result(
            indices=None if indices is None else delivered(indices, *place),
            solution=delivered(solution, *place),
            **figures._asdict(),
            status=status,
            reason=self._reason(figures) if status == "converged" else None,
            iterations=self._iterations,
            seconds=time.perf_counter() - self._clock_origin,
            device=self._device_name,
            history=tuple(self._history),
        )
