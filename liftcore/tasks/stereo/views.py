"""The solver for one view of a stereo pair, by each of the two methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices
from liftcore.core.memory import Budget, OverBudget, require_within
from liftcore.core.self_test import Trial
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU, Cuda
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.lifting.inputs import solver_bytes
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.sublabel.inputs import streamed_peak_bytes
from liftcore.solvers.sublabel.solver import SublabelLifting
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import models
from liftcore.tasks.stereo.cost import View, ViewStrips

# What the task holds beside a solver: the pictures, the weights, a guide and the other view's map.
# Refinement takes more, and so do a GPU's pictures, features and weights.
BYTES_PER_PIXEL, REFINING_BYTES_PER_PIXEL, GPU_BYTES_PER_PIXEL = 72, 128, 128
ADVICE = "narrow the range of disparities, or scale the images down"

# A larger volume is solved in strips, whatever memory is free: they can be stopped within a second.
MOST_WHOLE_BYTES, STRIP_BYTES = 2**31, 2**30
NARROW_CELL_BYTES, WIDE_CELL_BYTES = 3, 13

SUBLABEL_BYTES_PER_PIXEL = 140


class Settings(NamedTuple):
    model: str
    weight: float
    memory: float
    span: float | None = None  # see models.steps_of_a_jump


def described(grid: tuple[int, ...], labels: int | None = None) -> str:
    return f"stereo on {grid[1]}x{grid[0]} pixels" + (
        f" with {labels} disparities" if labels else ""
    )


def require_memory(job: Job, settings: Settings, needed: int, what: str) -> None:
    require_within(settings.memory, needed, what, ADVICE, job.ranks)


@contextmanager
def solver_budget(settings: Settings, grid: tuple[int, ...], labels: int) -> Iterator[float]:
    """Yield the bytes that the task leaves to a solver. A refusal then counts the task's too."""
    own = BYTES_PER_PIXEL * math.prod(grid)
    try:
        yield max(settings.memory - own, 0)
    except OverBudget as error:
        Budget(settings.memory).spend(error.needed + own, described(grid, labels), ADVICE)
        raise


class Band:
    """The rows that this process solves for."""

    def __init__(self, ranks: Ranks | None, height: int) -> None:
        self._ranks = ranks
        rank, size = (0, 1) if ranks is None else (ranks.rank, ranks.size)
        if height < size:
            raise ValueError(f"left must have a row for each of the {size} ranks, got {height}")
        self.start, self.stop = height * rank // size, height * (rank + 1) // size
        self.rows = self.stop - self.start

    def mask(self, view: View) -> NDArray[np.bool_] | None:
        return None if view.mask is None else view.mask[self.start : self.stop]

    def joined(self, own: NDArray[Any]) -> NDArray[Any]:
        return own if self._ranks is None else np.concatenate(self._ranks.gather(own))


class WholePixelViews:
    """`check` is called now and then while a large volume is made, and may raise."""

    def __init__(
        self, job: Job, settings: Settings, trial: Trial, check: Callable[[], None] = lambda: None
    ) -> None:
        self._job, self.settings, self._trial, self._check = job, settings, trial, check
        self.rough_iterations = {"truncated": 1, "isotropic": 100}.get(settings.model, 50)

    def band(self, view: View) -> Band:
        return Band(self._job.ranks, view.shape[0])

    @contextmanager
    def solver(self, view: View, band: Band) -> Iterator[Lifting]:
        with (
            solver_budget(self.settings, view.own.grid, len(view.search)) as memory,
            self._solver(view, band, memory) as solver,
        ):
            yield solver

    @contextmanager
    def _solver(self, view: View, band: Band, memory: float) -> Iterator[Lifting]:
        job, (model, weight, _, span) = self._job, self.settings
        grid, labels, what = view.shape[:2], view.shape[2], described(view.shape, len(view.search))
        pixels, cpu, place = math.prod(grid), Cpu(job.threads), job.place
        term = models.regularizer(
            model, view, slice(band.start, band.stop), weight, span, job.threads
        )
        if job.ranks is not None:  # a slab's costs are made on the host
            strips = ViewStrips(view, cpu, rows=range(band.start, band.stop))
            yield Lifting(strips, term, mask=band.mask(view), **place, memory=memory)
            return
        cell_bytes = NARROW_CELL_BYTES if models.is_whole(model, view, weight) else WIDE_CELL_BYTES
        if pixels * labels * cell_bytes * view.block > MOST_WHOLE_BYTES and model != "lipschitz":
            # Strips of 31 rows, with their seams.
            thin_strips = labels * grid[1] * (44 * cell_bytes + grid[0] // 12)
            memory = min(memory, max(STRIP_BYTES, thin_strips) + 52 * pixels)
        on_gpu = solver_bytes(ANY_GPU, grid, labels) + (labels + GPU_BYTES_PER_PIXEL) * pixels
        demand = devices.Demand(what, pixels * labels, on_gpu, self._trial)
        gpu = devices.fitting_gpu(job.device, demand, ADVICE) if on_gpu < memory else None
        if gpu is None:
            place |= {"device": "cpu"} if on_gpu < memory else {}
            strips = ViewStrips(view, cpu, self._check)
            solver = Lifting(strips, term, mask=view.mask, **place, memory=memory)
            del term  # the solver has a copy
            yield solver
            return
        with closing(Cuda(gpu, job.threads)) as device:
            volume: Any = view.volume_on(device)
            yield Lifting(volume, term, mask=view.mask, device=gpu.name, threads=job.threads)

    def disparities(self, view: View, band: Band, answer: Any) -> NDArray[np.float64]:
        return view.disparities(answer, band.start)


class SublabelViews:
    """Solves a view on all its samples by SublabelLifting. Each rank does all of that alone."""

    rough_iterations = 200

    def __init__(self, job: Job, settings: Settings, intervals: int | None, phases: int) -> None:
        self._job, self.settings, self._intervals, self._phases = job, settings, intervals, phases

    def band(self, view: View) -> Band:
        return Band(None, view.shape[0])

    def _intervals_for(self, search: range) -> int:
        return self._intervals or min(max(math.ceil((len(search) - 1) / 4), 1), 16)

    def require_memory(self, grid: tuple[int, ...], search: range) -> None:
        needed = (SUBLABEL_BYTES_PER_PIXEL + 40 * self._phases) * math.prod(grid)
        samples = (len(search) - 1) * self._phases + 1
        needed += streamed_peak_bytes(grid, samples, self._intervals_for(search))
        require_memory(self._job, self.settings, needed, described(grid, len(search)))

    @contextmanager
    def solver(self, view: View, band: Band) -> Iterator[SublabelLifting]:
        job, grid, count, span = self._job, view.own.grid, self._phases, len(view.search) - 1
        self.require_memory(grid, view.search)
        labels = view.search.start + np.arange(span * count + 1) / count
        phases = [view.at_phase(phase / count, job.threads) for phase in range(count)]

        def rows(start: int, stop: int) -> NDArray[np.uint8]:
            cost = np.empty((stop - start, grid[1], span + 1, count), np.uint8)
            for phase, moved in enumerate(phases):
                cost[..., phase] = moved.rows(Cpu(job.threads), start, stop)
            return cost.reshape(stop - start, grid[1], -1)[..., : len(labels)]

        cost, (model, weight, *_) = CostStrips((*grid, len(labels)), rows), self.settings
        cost._steady = True
        term: Any = models.regularizer(model, view, slice(0, grid[0]), weight, None, job.threads)
        place: dict[str, Any] = {"mask": view.mask, "device": job.device, "threads": job.threads}
        solver = SublabelLifting(cost, term, labels, self._intervals_for(view.search), **place)
        del term  # the solver has a copy
        yield solver

    def disparities(self, view: View, band: Band, answer: Any) -> NDArray[np.float64]:
        return np.asarray(answer)
