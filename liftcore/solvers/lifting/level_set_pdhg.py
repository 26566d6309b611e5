"""Isotropic TV by PDHG on the level sets: its warm start, its step sizes and its rounding."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT, StallWatch, can_widen
from liftcore.core.schedules import threshold_at
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import shares_of_level_sets
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import untiled
from liftcore.solvers.labelling.step_ratio import StepRatio
from liftcore.solvers.labelling.weights import weight_cap
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.backend import LiftingBackend
from liftcore.solvers.lifting.buffers import LevelSets, LevelSetTotals, Messages, momentum
from liftcore.solvers.lifting.trws import SCALING_ERROR, message_scale

COLUMN_FIELD = 1  # as in level_set_tiles.hpp

# Without a start from a coarser grid, and with one.
WARM_START_ITERATIONS = 24, 10

# Windows move only at evaluations. Up to this many iterations apart, they cost no convergence.
BATCH = 12


# csrc/lifting/level_set_tiles.hpp drops weights below this share of the largest.
NEGLIGIBLE_WEIGHT = 2e-15


def _most_dropped_variation(problem: LabelProblem) -> float:
    """Return the most that the weights which the kernels drop can add to a relaxed energy."""
    weight = problem.axes[0].weight
    least = NEGLIGIBLE_WEIGHT * problem.over_ranks(max, float(weight.max()))
    dropped = problem.over_ranks(math.fsum, float(weight.sum(where=weight < least)))
    label_range = float(problem.values[-1] - problem.values[0])
    return dropped * label_range * math.hypot(*(1 / axis.spacing for axis in problem.axes))


# The primal slack over the dual one when the steps are at their best, and the ratio of steps that
# usually gives it. Both were measured on stereo, segmentation and random volumes.
BEST_SLACK_RATIO = 0.8


FIRST_STEP_RATIO = 1.3


FIRST_MARGIN = 0.003


class StepControl:
    """For isotropic TV: the ratio of the steps, and the margin by which labels leave a window."""

    def __init__(self) -> None:
        self.step_ratio, self.margin = StepRatio(FIRST_STEP_RATIO, BEST_SLACK_RATIO), 0.0

    def observe(self, totals: LevelSetTotals, iterations: int) -> None:
        if totals.window_slack > totals.primal_slack + totals.dual_slack:
            # The windows hold the iteration back.
            self.margin = min(3 * self.margin + FIRST_MARGIN, 1e3)
        else:
            self.margin *= 0.8
        self.step_ratio.observe(totals.primal_slack, totals.dual_slack, iterations)


class LevelSetPdhg:
    """Improves an incumbent, and encloses the relaxation's optimum in [bound, relaxed_energy].

    The first iterations are TRW-S on an anisotropic surrogate of the problem. They carry the duals
    across a plain area in one sweep, where PDHG moves them one pixel at a time.
    """

    def __init__(
        self, backend: LiftingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        self.bound, self.relaxed_energy = 0.0, math.inf
        self._backend, self._problem, self._incumbent = backend, problem, incumbent
        self._messages: Messages | None = None
        self._level_sets: LevelSets | None = None
        self._candidate = backend.new_labelling(problem)
        self._warm_iterations = self._evaluations = 0
        self._warm_start = WARM_START_ITERATIONS[
            problem.over_ranks(all, coarse_start.is_large(problem))
        ]
        self._steps = StepControl()
        self._may_widen = True
        self._dropped = _most_dropped_variation(problem)
        self._stall = StallWatch(iterations=20 * BATCH)

    def batch_size(self, residual: float, tol: float) -> int:
        warm_left = self._warm_start - self._warm_iterations
        return min(warm_left, BATCH) if warm_left > 0 else BATCH

    def advance(self, iterations: int, tol: float) -> None:
        if self._warm_iterations < self._warm_start:
            self._pass_messages(iterations)
            return
        if self._level_sets is None:
            self._level_sets = self._start_level_sets()
        elif self._needs_more_digits(self._level_sets):
            self._level_sets = self._widened(self._level_sets)
        self._level_sets.run(iterations, self._steps.step_ratio.value)
        threshold = threshold_at(self._evaluations)
        totals = self._level_sets.certify(threshold, self._steps.margin, self._candidate)
        self._evaluations += 1
        self.bound = max(self.bound, totals.bound)
        self.relaxed_energy = min(self.relaxed_energy, totals.relaxed_energy + self._dropped)
        self._stall.observe(iterations, self.relaxed_energy - self.bound)
        self._steps.observe(totals, iterations)
        self._incumbent.offer(self._candidate)

    def shares(self) -> NDArray[np.float64] | None:
        if self._level_sets is None:
            return None
        problem, sets = self._problem, self._level_sets
        fields = len(problem.values) + 1, 2 + len(problem.axes), sets.lanes
        cells = on_host(sets.shared()[0]).reshape(math.prod(problem.lengths[1:]), -1, *fields)
        return shares_of_level_sets(untiled(problem, cells[:, :, 1:-1, COLUMN_FIELD]))

    def _pass_messages(self, iterations: int) -> None:
        # An axis's dual may reach share * weight: between the cube inside the dual's ball and the
        # cube around it, and nearer to that.
        inscribed = len(self._problem.axes) ** -0.5
        share = inscribed**0.25
        if self._messages is None:
            axes = tuple(axis._replace(spacing=axis.spacing / share) for axis in self._problem.axes)
            surrogate = dataclasses.replace(self._problem, axes=axes, isotropic=False, slab=None)
            self._messages = self._backend.messages(surrogate, message_scale(surrogate, 2))
        schedule = [momentum(self._warm_iterations + i) for i in range(iterations)]
        bound = max(self._messages.run(schedule, self._candidate)) * self._messages.scale.unit
        # Isotropic TV is at least inscribed / share of the surrogate's, and the costs are above 0.
        self.bound = max(self.bound, bound * inscribed / share * (1 - SCALING_ERROR))
        self._warm_iterations += iterations
        self._incumbent.offer_whole(self._candidate)

    def _start_level_sets(self) -> LevelSets:
        self._soften_hard_weights()
        problem = self._problem
        if self._messages is not None:
            self._messages.keep_only_current()
        unit = max(
            problem.largest_edge_weight * float(np.diff(problem.values).max()), SMALLEST_UNIT
        )
        level_sets = self._backend.level_sets(problem, unit, real_bytes=4)
        level_sets.start(self._incumbent.labelling, self._messages)
        level_sets.certify(0.5, 0, self._candidate)  # narrows the windows
        self._messages = None
        return level_sets

    def _soften_hard_weights(self) -> None:
        """If no edge can be cut, lower the weights until the costs have digits again."""
        problem = self._problem
        cap = weight_cap(problem, self._incumbent.energy) * max(a.spacing for a in problem.axes)
        if problem.over_ranks(min, float(problem.axes[0].weight.min())) > cap:
            axes = tuple(axis._replace(weight=np.array(cap)) for axis in problem.axes)
            self._problem, self._messages = dataclasses.replace(problem, axes=axes), None
            self._dropped = math.inf  # its relaxed energies are not the user's

    def _needs_more_digits(self, level_sets: LevelSets) -> bool:
        if not self._may_widen or level_sets.real_bytes == 8:
            return False
        gap = self.relaxed_energy - self.bound
        noise = 1e-6 * max(self.relaxed_energy, level_sets.unit * self._problem.whole_pixels)
        return gap < 3e-6 * self.relaxed_energy or (self._stall.stalled and gap < 30 * noise)

    def _widened(self, level_sets: LevelSets) -> LevelSets:
        needed = self._backend.footprint.level_set_bytes(
            self._problem.lengths, len(self._problem.values), 8
        )
        if not can_widen(self._backend, needed):
            self._may_widen = False
            return level_sets
        wider = self._backend.level_sets(self._problem, level_sets.unit, real_bytes=8)
        wider.resume(level_sets)
        return wider
