"""The solver behind all labelling classes, which places a problem and runs its method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, devices
from liftcore.core.loop import Figures, Kind, Solver, in_step
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.progress import relative_gap
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.arrays import beside
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.inputs import CostScan, GridInputs
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import Answer
from liftcore.solvers.labelling.whole_numbers import WholeNumberProof

ROUNDINGS = "threshold", "best"

CHANGED = (
    "cost has changed since this solver was built, and a volume this large is read in place: "
    "build a new solver, or give it cost.copy()"
)

# An estimate draws a warning if it leaves a gap above this many times `tol`, and a wide one.
DOUBTFUL_TOLS = 10

# Of the price of a forbidden pair. No allowed labelling has an energy above half of that price.
INFEASIBLE_SHARE = 0.75


class LabelSolver(Solver[Kind]):
    """`inputs` choose the method. They are not kept, so that the user's arrays can be freed."""

    _as_classes, _gives_indices = False, True
    _index_axes: tuple[int, ...] = ()  # after those of the grid

    def __init__(
        self,
        inputs: GridInputs,
        trial: Trial,
        device: str,
        threads: int | None,
        started: float,
        rounding: str = "best",
    ) -> None:
        checks.choice("rounding", rounding, ROUNDINGS)
        inputs.thresholds = rounding == "threshold"
        if inputs.ranks is not None:
            inputs.ranks.require_same(rounding=rounding)
        device, threads = devices.share(inputs.ranks, device, threads)
        self._backend = backend = inputs.open_backend(device, threads, trial)
        self._grid, self._label_values = inputs.grid, inputs.label_values
        with devices.freed_on_error(backend.device):
            self._channels, problem = inputs.channels, inputs.place(backend)
            self._begin(problem, inputs.scan_costs, inputs.method)
        super().__init__(backend.name, started, inputs.ranks)
        self._seconds_per_iteration = self._method.seconds_per_iteration

    def _begin(
        self,
        problem: Any,
        scan_costs: Callable[[LabellingBackend, Any], CostScan],
        method: Callable[[LabellingBackend, Any, Answer], Method],
    ) -> None:
        """Take on a problem. If its costs are refused, the one before it stays."""
        scan = scan_costs(self._backend, problem)
        resolution, changed = problem.over_ranks(math.fsum, scan.resolution), scan.changed
        floor, error = problem.floor(scan.least)
        proof, cheapest = WholeNumberProof(problem, self._channels, scan.are_whole), scan.cheapest
        del scan  # not every problem keeps its least costs
        self._method = method(self._backend, problem, cheapest)
        self._problem, self._proof, self._changed = problem, proof, changed
        self._floor, self._floor_error, self._resolution = floor, error + resolution, resolution

    def marginals(self) -> Marginals:
        """Return what the relaxation now knows of each label at each pixel: see `Marginals`.

        Later solves are not affected. With several ranks, all must call it.
        """
        kind, (values,) = self._channel_marginals()
        return Marginals(kind, values)

    def _channel_marginals(self) -> Marginals:
        with self._exclusive(), in_step(self._ranks):
            self._require_open()
            self._check_unchanged()
            problem = self._problem
            needed = self._method.marginal_bytes * problem.pixels * sum(problem.counts)
            machine.require_memory(needed, "the marginals", "use fewer labels or a smaller grid")
            kind, channels = self._method.marginals()
            return Marginals(kind, [problem.on_own_grid(each, self._grid) for each in channels])

    def _release(self) -> None:
        self._method.close()
        self._backend.device.close()
        del self._method, self._problem, self._backend, self._proof, self._changed

    def _check_unchanged(self) -> None:
        if self._changed is not None and self._changed():
            raise ValueError(CHANGED)

    def _batch_size(self, tol: float) -> int:
        return self._method.batch_size(tol)

    def _advance(self, iterations: int, tol: float) -> int | None:
        counted = self._method.advance(iterations, tol)
        if self._method.bound > INFEASIBLE_SHARE * self._problem.ceiling:
            raise ValueError(
                "table and cost forbid so much that no labelling avoids it all: allow more labels "
                "or pairs"
            )
        self._proof.observe(self._method.energy, self._method.bound)
        return counted

    def _settled(self, tol: float) -> bool:
        return self._method.settled(tol)

    def _obstacle(self) -> str | None:
        return self._method.obstacle()

    def _conclude(self) -> None:
        self._method.conclude()

    def _doubt(self, result: Result, tol: float) -> str | None:
        if result.energy == math.inf:
            return (
                "the solve found no labelling that avoids all forbidden pairs, and there may be "
                "none. Allow more pairs, or give such a labelling as initial"
            )
        if result.gap is None or result.gap <= max(self._method.doubtful_gap, DOUBTFUL_TOLS * tol):
            return None
        return (
            f"the solve stopped making progress at a gap of {result.gap:.1%}, so its answer is a "
            f"guess. {self._method.advice}"
        )

    def _figures(self) -> Figures:
        method, low = self._method, self._floor - self._floor_error
        energy, relaxed = method.energy, method.enclosure()
        energy = energy if energy < self._problem.ceiling else math.inf
        # No iteration lessens the rounding of the cost itself, so the residual leaves it out.
        negligible = max(1e-6 * self._resolution, SMALLEST_UNIT)
        figures = Figures(
            energy=self._floor + energy,
            lower_bound=low + method.bound,
            gap=min(relative_gap(energy, method.bound - self._resolution, negligible), 1.0),
            relaxed_energy=None if relaxed is None else self._floor + relaxed[0],
            relaxed_bound=None if relaxed is None else low + relaxed[1],
            residual=method.residual(max(self._resolution, SMALLEST_UNIT)),
        )
        return self._proof.applied(figures, self._floor_error)

    def _values(self) -> NDArray[np.float64]:
        """Return the answer as a flat array: a new one on the host, or one on the GPU."""
        incumbent, (values,), home = self._method.incumbent, self._label_values, self._backend.home
        if self._on_device and home.on_gpu:
            return np.take(home.placed(values), home.view(incumbent.labelling))
        return self._values_at(incumbent.indices())

    def _values_at(self, indices: NDArray[np.int32]) -> NDArray[np.float64]:
        (values,) = self._label_values
        if indices.size > 4096 and np.array_equal(values, np.arange(len(values))):
            return indices.astype(np.float64)  # far quicker than to look them up
        return np.asarray(values.take(indices))

    def _solution(self) -> NDArray[Any]:
        if self._as_classes:
            return self._classes(self._method.incumbent.labelling)
        solution = self._values().reshape(self._grid)
        if self._problem.mask is not None:
            solution = np.where(beside(solution, self._problem.mask), solution, np.nan)
        return cast("NDArray[Any]", self._problem.owned(solution))

    def _solution_and_indices(self) -> tuple[NDArray[Any], NDArray[np.int32] | None]:
        indices = self._indices() if self._gives_indices else None
        if not isinstance(indices, np.ndarray) or self._index_axes:
            return self._solution(), indices
        solution = self._values_at(indices)  # so that the labels leave a GPU only once
        if self._problem.mask is not None:
            solution[indices < 0] = np.nan
        return solution, indices

    def _indices(self) -> NDArray[np.int32]:
        incumbent, home, problem = self._method.incumbent, self._backend.home, self._problem
        on_gpu = self._on_device and home.on_gpu
        indices = home.view(incumbent.labelling) if on_gpu else incumbent.indices().copy()
        indices = indices.reshape(self._grid + self._index_axes)
        if problem.mask is not None:
            inside = problem.mask.reshape(self._grid + (1,) * len(self._index_axes))
            indices = np.where(beside(indices, inside), indices, np.int32(-1))
        return cast("NDArray[Any]", problem.owned(indices))

    def _answer_in_classes(self) -> None:
        """Give a task its solutions as int16 indices, which spares a sixth of all memory.

        No one else has a task's cost, so the check for changes is left out too.
        """
        self._as_classes, self._gives_indices, self._changed = True, False, None

    def _classes(self, labelling: Any) -> NDArray[np.int16]:
        classes = on_host(labelling).astype(np.int16).reshape(self._grid)
        if self._problem.mask is not None:
            classes[~self._problem.mask] = -1
        return classes
