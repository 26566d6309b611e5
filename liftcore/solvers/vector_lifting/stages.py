"""The two stages of VectorLifting. Their figures leave out the least costs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.schedules import growing_batch, threshold_at
from liftcore.runtime import machine
from liftcore.runtime.arrays import beside
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import Marginals, shares_of_level_sets
from liftcore.solvers.labelling.message_passing import (
    CURVED_BACKOFF,
    MessagePassing,
    Schedule,
    Sweeps,
    Tilt,
)
from liftcore.solvers.labelling.method import Method, Stages
from liftcore.solvers.labelling.step_ratio import StepRatio
from liftcore.solvers.vector_lifting.buffers import VectorBuffers
from liftcore.solvers.vector_lifting.min_marginals import by_channel, min_marginals
from liftcore.solvers.vector_lifting.moves import ChannelMoves
from liftcore.solvers.vector_lifting.problem import ChannelProblem, MatchCost
from liftcore.solvers.vector_lifting.units import working_units

# A joint node's rounding is a sweep of its own, and its beliefs are far from those of a chain.
JOINT = Schedule(lambda _: 0.8, 1, (0, 1, 0.3, 0.05), 5, 0.01, patience=24, batches=(2, 3, 4))

# The iterations without progress that end message passing on a minorant.
WARM_START_PATIENCE = 4

# Beyond this factor from 1, float32 cannot scale the costs to working units.
FLOAT32_UNITS = 1e20

# These were measured on colour denoising, optical flow and random costs.
STEP_RATIO, SLACK_RATIO, LEAST_STEP_RATIO_SHARE = 2.0, 3.0, 0.5
PRICE_STEP_RATIO, RELAXATION, MOST_TRIM = 4.0, 1.7, 0.02
SHORTEST_BATCH, LONGEST_BATCH = 20, 50

# Atoms get more room once its lack causes this share of the gap.
CROWDED_SHARE = 0.1


class JointSweeps(Sweeps):
    """Passes messages on the regulariser, or on a separable one that is nowhere higher."""

    def __init__(
        self, backend: LabellingBackend, problem: ChannelProblem, incumbent: Incumbent
    ) -> None:
        steps = np.concatenate([np.diff(values) for values in problem.values])
        problem = problem.within_limit(float(steps.min()))
        self.units = working_units(problem, incumbent.energy)
        cost, near_one = problem.cost, 1 / FLOAT32_UNITS < self.units.unit < FLOAT32_UNITS
        if not (near_one or isinstance(cost, MatchCost) or cost.dtype == np.float64):
            machine.require_memory(8 * cost.size, "cost in float64", "scale cost and weight")
            problem = dataclasses.replace(problem, cost=cost.astype(np.float64))
        self.buffers, self._threads = (
            VectorBuffers(backend, problem, self.units),
            backend.home.threads,
        )
        schedule = JOINT if problem.separable else JOINT._replace(patience=WARM_START_PATIENCE)
        if problem.term.tabulated:
            schedule = schedule._replace(backoff=CURVED_BACKOFF)
        super().__init__(problem, incumbent, None, schedule)

    def run(self, momenta: Sequence[float], tilt: Tilt) -> list[float]:
        self._tilt = tilt.size / self.units.unit * tilt.multiple
        bound = self.buffers.pass_messages(momenta) * self.units.unit
        self.rounding = self.buffers.labels()
        return [bound]

    def offer(self, turn: int) -> None:
        """Choosing in turn breaks ties well, but can follow one wrong choice far. So the labels
        that the beliefs favour are offered too."""
        self.incumbent.offer(self.rounding)
        signs = turn * 0x2F5A3C6D >> 7 & 2**30 - 1  # of the channels' tilts
        self.incumbent.offer(self.buffers.choose(self._tilt, signs), self.problem.separable)

    def min_marginals(self) -> list[NDArray[np.float64]]:
        received = self.buffers.received(self.problem) * self.units.unit
        return [*map(self.problem.owned, min_marginals(self.problem, received, self._threads))]


class VectorRelaxation(Method):
    """Encloses the relaxation's optimum in [bound, relaxed_energy], and rounds it now and then."""

    def __init__(self, backend: LabellingBackend, warm: JointSweeps) -> None:
        problem, incumbent, units, buffers = warm.problem, warm.incumbent, warm.units, warm.buffers
        super().__init__(problem, incumbent)
        self.relaxed_energy = math.inf
        self._answer: tuple[Any, float] | None = None
        self._view, self._units, self._buffers = backend.device.view, units, buffers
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
            incumbent.labelling,
            radius if problem.capped else 0,
            radius_damping,
            PRICE_STEP_RATIO / units.dual_share,
        )

    def batch_size(self, tol: float) -> int:
        return growing_batch(self._iterations, SHORTEST_BATCH, LONGEST_BATCH)

    def advance(self, iterations: int, tol: float) -> None:
        buffers, unit = self._buffers, self._units.unit
        buffers.step(iterations, self._step_ratio.value, RELAXATION)
        sums = buffers.certify(self._dearest, self._trim)
        self._iterations += iterations
        self._evaluations += 1
        self.bound = max(self.bound, sums.bound * unit)
        # A Lipschitz term's relaxed energy is an estimate from either side, so the latest counts.
        if sums.relaxed * unit < self.relaxed_energy or not self.problem.capped:
            rounded = buffers.round(0.5)
            crossings, boxes = (self._view(buffers.buffers[n]) for n in ("crossings", "boxes"))
            self._answer = crossings.copy(), self._share_of(boxes)
            self.relaxed_energy = sums.relaxed * unit
            leads = abs(self.relaxed_energy - self.bound) < self.energy - self.bound
            self._holds_threshold(leads, lambda: rounded)
        if not self._thresholded:
            rounded = buffers.round(threshold_at(self._evaluations))
            self.incumbent.offer(rounded, polish=self._evaluations % 4 == 0)
        gap = sums.relaxed - sums.bound
        self._trim = min(abs(gap) / (abs(sums.relaxed) + abs(sums.bound) + 1e-30), self._most_trim)
        self._step_ratio.observe(gap - sums.dual_slack, sums.dual_slack, iterations)
        if sums.crowded > CROWDED_SHARE * abs(gap):
            buffers.make_room()

    def _share_of(self, boxes: NDArray[np.uint8]) -> float:
        problem: ChannelProblem = self.problem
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

    def enclosure(self) -> tuple[float, float] | None:
        return None if self._answer is None else (min(self.relaxed_energy, self.energy), self.bound)

    def relaxed_answer(self) -> tuple[Any, float] | None:
        return self._answer

    def marginals(self) -> Marginals:
        if self._answer is None:
            return super().marginals()
        columns = by_channel(self.problem, self.problem.owned(self._buffers.settled_columns()))
        return Marginals("shares", [shares_of_level_sets(column[:, 1:]) for column in columns])


class CoupledChannels(Stages):
    """Passes messages until they stall, and then relaxes. Separate channels need no relaxation."""

    def __init__(
        self, backend: LabellingBackend, problem: ChannelProblem, incumbent: Incumbent
    ) -> None:
        self._backend, self._sweeps = backend, JointSweeps(backend, problem, incumbent)
        plain = problem.term.convex or isinstance(problem.cost, MatchCost)
        moves = None if plain else ChannelMoves(backend, problem, incumbent)
        self._messages = MessagePassing(self._sweeps, moves)
        super().__init__(problem, self._messages)

    def _successor(self) -> Method | None:
        due = self.stage is self._messages and self._messages.stalled and self.problem.relaxes
        return VectorRelaxation(self._backend, self._sweeps) if due else None

    def settled(self, tol: float) -> bool:
        return self.stage.settled(tol)


class AtOptimum(Method):
    """For a start that pays nothing above the least costs."""

    def enclosure(self) -> None:
        pass

    def marginals(self) -> Marginals:
        received = np.zeros((self.problem.pixels, sum(self.problem.counts)))
        channels = min_marginals(self.problem, received, threads=1)
        return Marginals("min_marginals", [*map(self.problem.owned, channels)])


def vector_method(
    backend: LabellingBackend, problem: ChannelProblem, incumbent: Incumbent
) -> Method:
    if incumbent.energy > SMALLEST_UNIT:
        return CoupledChannels(backend, problem, incumbent)
    return AtOptimum(problem, incumbent)
