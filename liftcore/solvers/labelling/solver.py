"""What the solvers for a cost on a grid share: the back end, the floor and the figures."""

from __future__ import annotations

import math
import sys
from abc import abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices
from liftcore.core.loop import Figures, Solver, in_step
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.self_test import Trial
from liftcore.runtime.arrays import beside
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.inputs import GridInputs
from liftcore.solvers.labelling.marginals import Marginals, require_room, shares_of_labels
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Answer, LabelProblem
from liftcore.solvers.labelling.shared_grid import SharedGrid
from liftcore.solvers.labelling.whole_numbers import WholeNumberProof

Inputs = TypeVar("Inputs", bound=GridInputs)


CHANGED = (
    "cost has changed since this solver was built, and a volume this large is read in place: "
    "build a new solver, or give it cost.copy()"
)


def floor_of(
    problem: SharedGrid, least: NDArray[np.float64], largest_term: float
) -> tuple[float, float]:
    """Return the sum of the least costs, and the most that pairwise summation has added to it."""
    least = problem.owned(least)
    with np.errstate(over="ignore"):
        floor = float(least.sum())
        size = floor if least.min() >= 0 else float(np.abs(least).sum())
    if not size + largest_term * least.size < 1e300:
        raise ValueError("cost, weight or labels are so large that the energy overflows float64")
    error = size * sys.float_info.epsilon * min(problem.whole_pixels, 64)
    return problem.over_ranks(math.fsum, floor), problem.over_ranks(math.fsum, error)


class Method(Protocol):
    """Improves an answer. Its figures leave out the pixels' least costs."""

    bound: float
    relaxed_energy: float

    def batch_size(self, residual: float, tol: float) -> int: ...

    def advance(self, iterations: int, tol: float) -> None: ...


class GridSolver(Solver, Generic[Inputs]):
    _backend_type = LabellingBackend

    def __init__(
        self, inputs: Inputs, trial: Trial, device: str, threads: int | None, started: float
    ) -> None:
        ranks = None if inputs.slab is None else inputs.slab.ranks
        device, threads = devices.share(ranks, device, threads)
        opened = devices.as_device(devices.select_gpu(device, inputs.demand(trial)), threads)
        self._backend = self._backend_type(opened, inputs.slab, inputs.memory)
        self._grid = inputs.grid
        self._method: Method | None = None  # None if the start is the optimum
        with devices.freed_on_error(opened):
            self._start(inputs, self._load(inputs))
        super().__init__(opened.name, started, ranks)

    @abstractmethod
    def _start(self, inputs: Inputs, cheapest: Answer) -> None:
        """Set up the first answer, and the method."""

    @abstractmethod
    def _energy(self) -> float:
        """Return the answer's energy, without the least costs."""

    @abstractmethod
    def _values(self) -> NDArray[np.float64]:
        """Return the answer as a flat array: a new one on the host, or one on the GPU."""

    @abstractmethod
    def _marginals(self) -> Marginals:
        """Return them for this rank's own pixels, in a flat array (pixel, label)."""

    def marginals(self) -> Marginals:
        """Return what the relaxation now knows of each label at each pixel: see `Marginals`.

        Later solves are not affected. With several ranks, all must call it.
        """
        with self._exclusive(), in_step(self._ranks):
            self._require_open()
            self._check_unchanged()
            require_room(self._problem.pixels * len(self._problem.values))
            kind, values = self._marginals()
            return Marginals(kind, self._problem.on_own_grid(values, self._grid))

    def _tight(self) -> bool:
        """Tell whether the method has no relaxed energy to hold against its bound."""
        return not self._problem.isotropic

    def _load(self, inputs: Inputs) -> Answer:
        self._problem = problem = inputs.place(self._backend)
        cheapest, least, self._fingerprint, resolution = inputs.scan_costs(self._backend, problem)
        self._resolution = problem.over_ranks(math.fsum, resolution)
        self._floor, rounding = floor_of(problem, least, _largest_term(problem))
        if problem.term.offset:
            edges = problem.term.offset * problem.total_edge_weight()
            self._floor += edges
            rounding += 128 * sys.float_info.epsilon * abs(edges)
        self._floor_error = rounding + self._resolution
        return cheapest

    def _release(self) -> None:
        self._backend.device.close()
        del self._method, self._problem, self._backend

    def _check_unchanged(self) -> None:
        before = self._fingerprint
        if before is not None and self._backend.fingerprint(self._problem) != before:
            raise ValueError(CHANGED)

    def _batch_size(self, tol: float) -> int:
        assert self._method is not None
        return self._method.batch_size(self._figures().residual, tol)

    def _advance(self, iterations: int, tol: float) -> None:
        assert self._method is not None
        self._method.advance(iterations, tol)

    def _figures(self) -> Figures:
        energy, method = self._energy(), self._method
        bound = 0.0 if method is None else method.bound
        relaxed = energy if method is None or self._tight() else min(method.relaxed_energy, energy)
        lower_bound = self._floor - self._floor_error + bound
        return Figures(
            energy=self._floor + energy,
            lower_bound=lower_bound,
            gap=self._true_gap(energy, bound),
            relaxed_energy=None if self._tight() else self._floor + relaxed,
            relaxed_bound=None if self._tight() else lower_bound,
            residual=self._relative_gap(relaxed, bound),
        )

    def _true_gap(self, energy: float, bound: float) -> float:
        """No iteration lessens the rounding of the cost itself, so the residual leaves it out."""
        if energy <= max(1e-6 * self._resolution, SMALLEST_UNIT):
            return 0.0
        return min((energy - bound + self._resolution) / energy, 1.0)

    def _relative_gap(self, energy: float, bound: float) -> float:
        """Both leave out the floor, so large shifts of the costs lose no digits here."""
        return (energy - bound) / energy if energy > max(self._resolution, SMALLEST_UNIT) else 0.0

    def _solution(self) -> NDArray[np.float64]:
        solution = self._values().reshape(self._grid)
        if self._problem.mask is not None:
            solution = np.where(beside(solution, self._problem.mask), solution, np.nan)
        return self._problem.owned(solution)


class LabelSolver(GridSolver[Inputs]):
    """For answers that are labels."""

    _incumbent: Incumbent

    def _load(self, inputs: Inputs) -> Answer:
        cheapest = super()._load(inputs)
        self._label_values = inputs.label_values
        self._proof = WholeNumberProof(self._problem, inputs.term, [inputs.values])
        return cheapest

    def _advance(self, iterations: int, tol: float) -> None:
        super()._advance(iterations, tol)
        assert self._method is not None
        if not self._problem.isotropic:
            self._proof.observe(self._energy(), self._method.bound, self._costs_are_whole)

    def _costs_are_whole(self) -> bool:
        return self._backend.costs_are_whole(self._problem)

    def _figures(self) -> Figures:
        return self._proof.applied(super()._figures(), self._floor_error)

    def _energy(self) -> float:
        return self._incumbent.energy

    def _values(self) -> NDArray[np.float64]:
        if not (self._on_device and (home := self._backend.home).on_gpu):
            return self._label_values[self._incumbent.indices()]
        return np.take(home.placed(self._label_values), home.view(self._incumbent.labelling))

    def _shares(self, relaxed: NDArray[np.float64] | None) -> Marginals:
        """Until a relaxation has run, the answer has all of each pixel."""
        if relaxed is None:
            relaxed = shares_of_labels(self._incumbent.indices(), len(self._problem.values))
        return Marginals("shares", self._problem.owned(relaxed))

    def _release(self) -> None:
        super()._release()
        del self._incumbent, self._proof


def _largest_term(problem: LabelProblem) -> float:
    """Return a limit on one edge's term, and on the squares that go into it."""
    if problem.term.table is not None:
        return problem.largest_edge_weight * (
            float(problem.term.table.max()) + abs(problem.term.offset)
        )
    span = float(problem.values[-1]) - float(problem.values[0])
    if not problem.tabulated:
        return problem.largest_edge_weight * span
    slope = span / min(axis.spacing for axis in problem.axes)
    if problem.penalty is Penalty.LIPSCHITZ:
        return slope * slope
    weight = max(float(axis.weight.max()) for axis in problem.axes)
    return slope * slope + weight * slope * (slope if problem.penalty is Penalty.QUADRATIC else 1)
