"""Isotropic TV by PDHG on the level sets: its warm start, its step sizes and its rounding."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT, StallWatch, can_widen
from liftcore.core.schedules import threshold_at
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import Marginals, shares_of_level_sets
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.labelling.method import Method, Stages
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import untiled
from liftcore.solvers.labelling.step_ratio import StepRatio
from liftcore.solvers.labelling.weights import weight_cap
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.cuda_level_sets import CudaLevelSets
from liftcore.solvers.lifting.level_sets import CpuLevelSets, LevelSets, LevelSetTotals
from liftcore.solvers.lifting.sweeps import IntegerSweeps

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
BEST_SLACK_RATIO, FIRST_STEP_RATIO = 0.8, 1.3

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


def open_level_sets(
    backend: LabellingBackend, problem: LabelProblem, unit: float, real_bytes: int
) -> LevelSets:
    kind = CudaLevelSets if backend.device.on_gpu else CpuLevelSets
    return kind(backend, problem, unit, real_bytes)


class LevelSetPdhg(Method):
    """Encloses the relaxation's optimum in [bound, relaxed_energy], and rounds it.

    It starts from the messages of `warm`, and takes over their buffer for the rounding.
    """

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, warm: IntegerSweeps
    ) -> None:
        super().__init__(problem, warm.incumbent)
        self.relaxed_energy, self._backend, self._rounding = math.inf, backend, warm.rounding
        self._evaluations, self._may_widen = 0, True
        self._steps, self._stall = StepControl(), StallWatch(iterations=20 * BATCH)
        self._dropped = _most_dropped_variation(problem)
        messages, warm.messages = warm.messages, None
        # If no edge can be cut, the weights are lowered until the costs have digits again.
        cap = weight_cap(problem, self.energy) * max(axis.spacing for axis in problem.axes)
        if problem.over_ranks(min, float(problem.axes[0].weight.min())) > cap:
            axes = tuple(axis._replace(weight=np.array(cap)) for axis in problem.axes)
            self.problem = problem = dataclasses.replace(problem, axes=axes)
            messages, self._dropped = None, math.inf  # its relaxed energies are not the user's
        if messages is not None:
            messages.keep_only_current()
        unit = problem.largest_edge_weight * float(np.diff(problem.values).max())
        self.level_sets = open_level_sets(backend, problem, max(unit, SMALLEST_UNIT), 4)
        self.level_sets.start(self.incumbent.labelling, messages)
        self.level_sets.certify(0.5, 0, self._rounding)  # narrows the windows

    def advance(self, iterations: int, tol: float) -> None:
        if self._evaluations and self._needs_more_digits():
            self._widen()
        self.level_sets.run(iterations, self._steps.step_ratio.value)
        threshold = 0.5 if self.problem.thresholds else threshold_at(self._evaluations)
        totals = self.level_sets.certify(threshold, self._steps.margin, self._rounding)
        self._evaluations += 1
        self.bound = max(self.bound, totals.bound)
        relaxed = totals.relaxed_energy + self._dropped
        leads = relaxed < min(self.relaxed_energy, self.energy)
        self.relaxed_energy = min(self.relaxed_energy, relaxed)
        self._stall.observe(iterations, self.relaxed_energy - self.bound)
        self._steps.observe(totals, iterations)
        if not self._holds_threshold(leads, lambda: self._rounding):
            self.incumbent.offer(self._rounding)

    def marginals(self) -> Marginals:
        problem, sets = self.problem, self.level_sets
        fields = len(problem.values) + 1, 2 + len(problem.axes), sets.layout.lanes
        cells = on_host(sets.cells[0]).reshape(math.prod(problem.lengths[1:]), -1, *fields)
        shares = shares_of_level_sets(untiled(problem, cells[:, :, 1:-1, COLUMN_FIELD]))
        return Marginals("shares", [problem.owned(shares)])

    def _needs_more_digits(self) -> bool:
        if not self._may_widen or self.level_sets.real_bytes == 8:
            return False
        gap = self.relaxed_energy - self.bound
        noise = 1e-6 * max(self.relaxed_energy, self.level_sets.unit * self.problem.whole_pixels)
        return gap < 3e-6 * self.relaxed_energy or (self._stall.stalled and gap < 30 * noise)

    def _widen(self) -> None:
        self._may_widen = can_widen(self._backend, self.level_sets.layout.bytes(8))
        if self._may_widen:
            wider = open_level_sets(self._backend, self.problem, self.level_sets.unit, 8)
            wider.resume(self.level_sets)
            self.level_sets = wider


class IsotropicVariation(Stages):
    """Passes messages on an anisotropic surrogate of the problem, and then runs PDHG.

    A sweep carries the duals across a plain area, where PDHG moves them one pixel at a time.
    """

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        # An axis's dual may reach share * weight: between the cube inside the dual's ball and the
        # cube around it, and nearer to that.
        inscribed = len(problem.axes) ** -0.5
        share = inscribed**0.25
        axes = tuple(axis._replace(spacing=axis.spacing / share) for axis in problem.axes)
        surrogate = dataclasses.replace(problem, axes=axes, isotropic=False, slab=None)
        self._sweeps = IntegerSweeps(backend, surrogate, incumbent)
        self._sweeps.widest_entry_bytes = 2
        self._warm = MessagePassing(self._sweeps)
        super().__init__(problem, self._warm)
        # Isotropic TV is at least this share of the surrogate's, and the costs are above 0.
        self._proven_share = rounding.shrunk(inscribed / share, 16)
        self._warm_start = WARM_START_ITERATIONS[
            problem.over_ranks(all, coarse_start.is_large(problem.lengths))
        ]
        self._backend = backend
        self.pdhg: LevelSetPdhg | None = None

    def batch_size(self, tol: float) -> int:
        return min(max(self._warm_start - self._warm.iterations, 0) or BATCH, BATCH)

    def _successor(self) -> Method | None:
        if self.pdhg is None and self._warm.iterations >= self._warm_start:
            self.pdhg = LevelSetPdhg(self._backend, self.problem, self._sweeps)
        return self.pdhg

    def _proven(self) -> float:
        return self.pdhg.bound if self.pdhg else self._warm.bound * self._proven_share

    def enclosure(self) -> tuple[float, float]:
        return min(self.pdhg.relaxed_energy if self.pdhg else math.inf, self.energy), self.bound

    def marginals(self) -> Marginals:
        return self.pdhg.marginals() if self.pdhg else Method.marginals(self)
