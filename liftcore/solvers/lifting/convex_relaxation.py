"""Isotropic quadratic, Huber and Lipschitz terms: a bound first, then the paper's relaxation."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.schedules import threshold_at
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.labelling.relaxation import Relaxation, Tuning
from liftcore.solvers.labelling.relaxed_problem import Model, RelaxedProblem
from liftcore.solvers.labelling.shared_grid import Axis
from liftcore.solvers.lifting import inscribed_boxes
from liftcore.solvers.lifting.backend import LiftingBackend
from liftcore.solvers.lifting.table_trws import TableTrws

CONVEX = Model("lifting/convex", fixed_slots=4, slots_per_level=4, first_settled=5)
TUNING = Tuning(step_ratio=2.0, slack_ratio=2.0, relaxation=1.8, least_share=0.5)

# The kernels divide by the weight, so weights below this share of the largest count as 0.
NEGLIGIBLE_WEIGHT = 1e-9

# The least that mass on a forbidden label costs in the relaxed energy, in mean energies of a pixel.
FORBIDDEN_PRICE = 10.0


class ConvexRelaxation(Relaxation):
    """Its `bound` holds for the relaxation alone, whose optimum may be above the energy's."""

    def __init__(
        self, backend: LiftingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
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
        super().__init__(backend, source, TUNING)
        self._incumbent, self._candidate = incumbent, backend.new_labelling(problem)

    def _start(self) -> Labelling:
        return self._incumbent.labelling

    def _enclose(self, bound: float, relaxed: float) -> None:
        # The relaxed energy is an estimate that may lie below the optimum, so the latest counts.
        self.bound, self.relaxed_energy = max(self.bound, bound), relaxed

    def _gap(self) -> float:
        return abs(super()._gap())

    def _round(self, iterates: Iterates) -> None:
        iterates.round(threshold_at(self._evaluations), self._candidate)
        self._incumbent.offer(self._candidate)


def anisotropic_minorant(problem: LabelProblem) -> LabelProblem:
    """Return an anisotropic problem whose energy is nowhere higher, and for Quadratic equal."""
    if problem.penalty is not Penalty.HUBER:
        return dataclasses.replace(problem, isotropic=False)
    # The dual's ball gives way to the cube inside it. That makes h(g) into side * h(g) with
    # epsilon * side, which is h(side * g) with epsilon * side^2.
    side = len(problem.axes) ** -0.5 * (1 - 1e-14)
    axes = tuple(axis._replace(spacing=axis.spacing / side) for axis in problem.axes)
    term = problem.term._replace(epsilon=problem.term.epsilon * side**2)
    return dataclasses.replace(problem, axes=axes, term=term, isotropic=False)


class IsotropicConvex:
    """Passes messages on the minorant for as long as the gap falls, and then relaxes.

    Under a Lipschitz bound, rounds on inscribed boxes come between the two.
    """

    relaxed_energy = math.inf  # the relaxation's says nothing about `bound`

    def __init__(
        self, backend: LiftingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        self.bound = 0.0
        self._arguments = backend, problem, incumbent
        self._boxes = self._in_box = 0  # rounds begun, and iterations in the last of them
        self.stage: TableTrws | ConvexRelaxation = TableTrws(
            backend, anisotropic_minorant(problem), incumbent
        )

    def batch_size(self, residual: float, tol: float) -> int:
        return self.stage.batch_size(residual, tol)

    def advance(self, iterations: int, tol: float) -> None:
        self.stage.advance(iterations, tol)
        if not isinstance(self.stage, TableTrws):
            return
        if self._boxes:  # their bounds do not hold for the ball
            self._in_box += iterations
            finished = self._in_box >= inscribed_boxes.ITERATIONS
        else:
            self.bound, finished = self.stage.bound, self.stage.stalled
        if finished:
            self.stage = self._next_stage()

    def _next_stage(self) -> TableTrws | ConvexRelaxation:
        backend, problem, incumbent = self._arguments
        backend.forget_messages()
        if problem.penalty is not Penalty.LIPSCHITZ or self._boxes == inscribed_boxes.ROUNDS:
            return ConvexRelaxation(backend, problem, incumbent)
        boxed = inscribed_boxes.inscribed(problem, incumbent.indices(), self._boxes % 2 == 1)
        self._boxes, self._in_box = self._boxes + 1, 0
        return TableTrws(backend, boxed, incumbent)
