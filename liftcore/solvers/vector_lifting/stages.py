"""The two stages of VectorLifting. Their figures leave out the least costs."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import StallWatch, can_widen
from liftcore.core.schedules import growing_batch, threshold_at
from liftcore.runtime.arrays import beside
from liftcore.solvers.labelling.settling import Settling
from liftcore.solvers.labelling.step_ratio import StepRatio
from liftcore.solvers.vector_lifting.buffers import VectorBuffers, atom_bytes
from liftcore.solvers.vector_lifting.incumbent import Incumbent
from liftcore.solvers.vector_lifting.problem import ChannelProblem, WorkingUnits

MOMENTUM = 0.8
TILTS = (0, 1, 0.3, 0.05)

# The iterations without progress that end message passing: on the problem, and on a minorant.
PATIENCE, WARM_START_PATIENCE = 24, 4

# These were measured on colour denoising, optical flow and random costs.
STEP_RATIO, SLACK_RATIO, LEAST_STEP_RATIO_SHARE = 2.0, 3.0, 0.5
PRICE_STEP_RATIO, RELAXATION, MOST_TRIM = 4.0, 1.7, 0.02
SHORTEST_BATCH, LONGEST_BATCH = 20, 50

# Atoms get more room once its lack causes this share of the gap.
CROWDED_SHARE = 0.1


class MessageStage:
    """Passes messages on the regulariser, or on a separable one that is nowhere higher."""

    def __init__(
        self,
        problem: ChannelProblem,
        units: WorkingUnits,
        buffers: VectorBuffers,
        incumbent: Incumbent,
    ) -> None:
        self.bound = self._latest = 0.0
        self._problem, self._units = problem, units
        self._buffers, self._incumbent = buffers, incumbent
        self._since_restart = self._roundings = 0
        self._stall = StallWatch(iterations=PATIENCE if problem.separable else WARM_START_PATIENCE)
        self._settling = Settling()

    @property
    def finished(self) -> bool:
        """Whether to go on with the relaxation. Separate channels need none."""
        return self._stall.stalled and self._problem.relaxes

    def batch_size(self) -> int:
        return min(self._roundings + 2, 4)

    def advance(self, iterations: int) -> None:
        ages = range(self._since_restart, self._since_restart + iterations)
        favoured = self._buffers.pass_messages([MOMENTUM * (age >= 2) for age in ages])
        self._since_restart += iterations
        latest = self._buffers.message_bound() * self._units.unit
        if latest < self._latest:
            self._since_restart = 1  # the momentum overshot
        self.bound, self._latest = max(self.bound, latest), latest

        # A tilt costs energy itself, so it shrinks with the gap.
        energy, turn = self._incumbent.energy, self._roundings
        size = min(5 * (energy - self.bound), 0.01 * energy) / self._problem.whole_pixels
        tilt = max(size, 0) / self._units.unit * TILTS[turn % len(TILTS)]
        signs = turn * 0x2F5A3C6D >> 7 & 2**30 - 1
        # Choosing in turn breaks ties well, but can follow one wrong choice far.
        self._incumbent.offer(favoured, polish=False)
        self._incumbent.offer(self._buffers.choose(tilt, signs), polish=self._problem.separable)
        self._roundings += 1
        self._stall.observe(iterations, self._incumbent.energy - self.bound)
        self._settling.observe(iterations, self._incumbent.energy, self.bound)

    def received(self) -> NDArray[np.float64]:
        return self._buffers.received(self._problem) * self._units.unit

    def open_share(self) -> float:
        """Estimate the share of the gap that more iterations can close."""
        return 1.0 if self._problem.term.convex else self._settling.open_share()


class RelaxationStage:
    """Encloses the relaxation's optimum in [bound, relaxed_energy], and rounds it now and then."""

    def __init__(
        self,
        problem: ChannelProblem,
        units: WorkingUnits,
        buffers: VectorBuffers,
        incumbent: Incumbent,
    ) -> None:
        self.bound, self.relaxed_energy = 0.0, math.inf
        self.crossings: NDArray[np.float32] | None = None
        self.box_share = 1.0
        self._problem, self._units = problem, units
        self._buffers, self._incumbent = buffers, incumbent
        self._iterations = self._evaluations = 0
        mean = incumbent.energy / problem.whole_pixels / units.unit
        self._dearest = units.ceiling if problem.capped else 10 * mean
        self._step_ratio = StepRatio(
            STEP_RATIO * units.dual_share, SLACK_RATIO, LEAST_STEP_RATIO_SHARE
        )
        # Trimming steepens the columns, which only a term of linear growth forgives.
        self._trim = self._most_trim = MOST_TRIM * problem.capped
        radius = units.radius * math.sqrt(len(problem.axes) / problem.directions)
        span = max(float(values[-1] - values[0]) for values in problem.values) / units.step
        radius_damping = span if problem.coupling == "spectral" else max(span / 2, 1)
        buffers.start_relaxation(
            incumbent.labels,
            radius if problem.capped else 0,
            radius_damping,
            PRICE_STEP_RATIO / units.dual_share,
        )

    def batch_size(self) -> int:
        return growing_batch(self._iterations, SHORTEST_BATCH, LONGEST_BATCH)

    def advance(self, iterations: int) -> None:
        buffers, unit = self._buffers, self._units.unit
        buffers.step(iterations, self._step_ratio.value, RELAXATION)
        sums = buffers.certify(self._dearest, self._trim)
        self._iterations += iterations
        self._evaluations += 1
        self.bound = max(self.bound, sums.bound * unit)
        # A Lipschitz term's relaxed energy is an estimate from either side, so the latest counts.
        if sums.relaxed * unit < self.relaxed_energy or not self._problem.capped:
            rounding = buffers.round(0.5)
            self.relaxed_energy, self.crossings = sums.relaxed * unit, rounding.crossings.copy()
            self.box_share = self._share_of(rounding.boxes)
        threshold = threshold_at(self._evaluations)
        self._incumbent.offer(buffers.round(threshold).labels, polish=self._evaluations % 4 == 0)
        gap = sums.relaxed - sums.bound
        self._trim = min(abs(gap) / (abs(sums.relaxed) + abs(sums.bound) + 1e-30), self._most_trim)
        self._step_ratio.observe(gap - sums.dual_slack, sums.dual_slack, iterations)
        if sums.crowded > CROWDED_SHARE * abs(gap):
            self._make_room()

    def _share_of(self, boxes: NDArray[np.uint8]) -> float:
        problem = self._problem
        if not problem.joint:
            return 1.0  # separate costs allow the channels to rise together
        own = problem.owned(boxes)
        inside = np.broadcast_to(True, own.shape)
        if problem.mask is not None:
            inside = problem.owned(problem.mask).ravel()
            own = own * problem.owned(beside(own, problem.mask)).reshape(-1)
        return problem.over_ranks(sum, int(own.sum().item())) / problem.over_ranks(
            sum, int(inside.sum())
        )

    def _make_room(self) -> None:
        atoms, problem = 2 * self._buffers.most_atoms, self._problem
        needed = 2 * problem.pixels * atom_bytes(len(problem.values), atoms)
        if can_widen(self._buffers, needed):
            self._buffers.make_room(atoms)
