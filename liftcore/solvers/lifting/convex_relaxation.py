"""Isotropic Huber and Lipschitz terms: a bound first, then the paper's relaxation."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.labelling.method import Method, Stages
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxation import Relaxation, Tuning
from liftcore.solvers.labelling.relaxed_problem import Model, RelaxedProblem
from liftcore.solvers.labelling.shared_grid import Axis
from liftcore.solvers.lifting import inscribed_boxes
from liftcore.solvers.lifting.table_sweeps import TableSweeps

CONVEX = Model("lifting/convex", fixed_slots=4, slots_per_level=4, first_settled=5)
TUNING = Tuning(step_ratio=2.0, slack_ratio=2.0, relaxation=1.8, least_share=0.5)

# The kernels divide by the weight, so weights below this share of the largest count as 0.
NEGLIGIBLE_WEIGHT = 1e-9

# The least that mass on a forbidden label costs in the relaxed energy, in mean energies of a pixel.
FORBIDDEN_PRICE = 10.0


class ConvexRelaxation(Relaxation):
    """Its `bound` holds for the relaxation alone, whose optimum may be above the energy's."""

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent, proven: float
    ) -> None:
        self._first_gap = incumbent.energy - proven
        finest = min(axis.spacing for axis in problem.axes)
        largest = problem.over_ranks(max, float(problem.axes[0].weight.max()))

        def edge_weight(axis: Axis) -> NDArray[np.float64]:
            hard = problem.penalty is Penalty.LIPSCHITZ
            counts = hard | (axis.weight > NEGLIGIBLE_WEIGHT * largest)
            return np.where(counts, finest / axis.spacing, 0)

        source = RelaxedProblem(
            CONVEX,
            problem,
            problem.values,
            edge_weight,
            unit=max(incumbent.energy / problem.whole_pixels, SMALLEST_UNIT),
            ceiling=FORBIDDEN_PRICE,
            slope_unit=float(np.diff(problem.values).max()) / finest,
        )
        super().__init__(backend, source, TUNING, incumbent)
        self._candidate = backend.new_labelling(problem)

    def enclosure(self) -> tuple[float, float] | None:
        return (self.relaxed_energy, self.bound) if self.relaxed_energy < math.inf else None

    def _enclose(self, bound: float, relaxed: float) -> None:
        # The relaxed energy is an estimate that may lie below the optimum, so the latest counts.
        self.bound, self.relaxed_energy = max(self.bound, bound), relaxed

    def _gap(self) -> float:
        return abs(self.relaxed_energy - self.bound)

    def _leads(self, relaxed: float) -> bool:
        """Its energies are not a labelling's, so the gaps are compared."""
        return self._gap() < self._first_gap


def anisotropic_minorant(problem: LabelProblem) -> LabelProblem:
    """Return an anisotropic problem whose energy is nowhere higher."""
    if problem.penalty is not Penalty.HUBER:
        return dataclasses.replace(problem, isotropic=False)
    # The dual's ball gives way to the cube inside it. That makes h(g) into side * h(g) with
    # epsilon * side, which is h(side * g) with epsilon * side^2.
    side = rounding.shrunk(len(problem.axes) ** -0.5, 48)
    axes = tuple(axis._replace(spacing=axis.spacing / side) for axis in problem.axes)
    term = problem.term._replace(epsilon=problem.term.epsilon * side**2)
    return dataclasses.replace(problem, axes=axes, term=term, isotropic=False)


class IsotropicConvex(Stages):
    """Passes messages on the minorant for as long as the gap falls, and then relaxes.

    Under a Lipschitz bound, rounds on inscribed boxes come between the two.
    """

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        first = MessagePassing(TableSweeps(backend, anisotropic_minorant(problem), incumbent))
        super().__init__(problem, first)
        self._backend, self._boxes = backend, 0
        self._messages: MessagePassing | None = first

    def _proven(self) -> float:
        """Neither a box's bound nor the relaxation's holds for the problem."""
        return self._messages.bound if self._messages and not self._boxes else 0.0

    def _successor(self) -> Method | None:
        if (messages := self._messages) is None:
            return self.stage
        if not (
            messages.iterations >= inscribed_boxes.ITERATIONS if self._boxes else messages.stalled
        ):
            return messages
        backend, problem, incumbent = self._backend, self.problem, self.incumbent
        if problem.penalty is not Penalty.LIPSCHITZ or self._boxes == inscribed_boxes.ROUNDS:
            self.stage = ConvexRelaxation(backend, problem, incumbent, self.bound)
            self._messages = None
            return self.stage
        boxed = inscribed_boxes.inscribed(problem, incumbent.indices(), self._boxes % 2 == 1)
        self._boxes += 1
        self._messages = MessagePassing(TableSweeps(backend, boxed, incumbent))
        return self._messages
