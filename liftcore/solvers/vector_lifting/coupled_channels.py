"""Runs VectorLifting for two or more channels: messages first, and then the relaxation."""

from __future__ import annotations

import dataclasses
import math
import sys

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices
from liftcore.core.loop import Figures
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cuda.device import Cuda
from liftcore.solvers.labelling.marginals import (
    Kind,
    Marginals,
    require_room,
    shares_of_labels,
    shares_of_level_sets,
)
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.solver import CHANGED, floor_of
from liftcore.solvers.labelling.whole_numbers import WholeNumberProof
from liftcore.solvers.vector_lifting.buffers import VectorBuffers
from liftcore.solvers.vector_lifting.cuda_incumbent import CudaVectorIncumbent
from liftcore.solvers.vector_lifting.incumbent import (
    Incumbent,
    SlabVectorIncumbent,
    VectorIncumbent,
)
from liftcore.solvers.vector_lifting.inputs import ADVICE, STRIP_BYTES, VectorInputs, fingerprint
from liftcore.solvers.vector_lifting.min_marginals import by_channel, min_marginals
from liftcore.solvers.vector_lifting.problem import ChannelProblem, MatchCost
from liftcore.solvers.vector_lifting.stages import MessageStage, RelaxationStage
from liftcore.solvers.vector_lifting.units import working_units

# Beyond this factor from 1, float32 cannot scale the costs to working units.
FLOAT32_UNITS = 1e20


class CoupledChannels:
    def __init__(
        self, inputs: VectorInputs, trial: Trial, device: str, threads: int | None
    ) -> None:
        ranks = None if inputs.slab is None else inputs.slab.ranks
        device, threads = devices.share(ranks, device, threads)
        self._threads = threads
        gpu = devices.fitting_gpu(device, inputs.demand(trial), ADVICE)
        if ranks is not None:
            ranks.require_same(
                device="cpu" if gpu is None else "cuda", cost=len(inputs.costs.volumes)
            )
        self._grid, self._label_values = inputs.grid, inputs.costs.values
        problem, cheapest = inputs.load(gpu is None, threads)
        self._problem, self._proof = (
            problem,
            WholeNumberProof(problem, problem.term, problem.values),
        )
        self._floor, self._floor_error = floor_of(problem, problem.least, _largest_term(problem))
        self._fingerprint = self._fingerprint_now() if inputs.borrows else None
        kind = VectorIncumbent if ranks is None else SlabVectorIncumbent
        start = kind(problem, cheapest, threads)
        self._incumbent: Incumbent = start
        self._device = devices.as_device(gpu, threads)
        self.device = self._device.name
        self._messages: MessageStage | None = None  # None if the start is the optimum
        self._relaxation: RelaxationStage | None = None
        with devices.freed_on_error(self._device):
            if self._incumbent.energy > SMALLEST_UNIT:
                self._start(start)

    def _start(self, start: VectorIncumbent) -> None:
        steps = np.concatenate([np.diff(values) for values in self._problem.values])
        axes = self._problem.term.within_limit(self._problem.axes, float(steps.min()))
        problem = dataclasses.replace(self._problem, axes=axes)
        units = working_units(problem, self._incumbent.energy)
        if not 1 / FLOAT32_UNITS < units.unit < FLOAT32_UNITS:
            cost = problem.cost
            if not isinstance(cost, MatchCost) and cost.dtype != np.float64:
                machine.require_memory(8 * cost.size, "cost in float64", "scale cost and weight")
                problem = dataclasses.replace(problem, cost=cost.astype(np.float64))
        buffers = VectorBuffers(self._device, problem, units)
        if isinstance(self._device, Cuda) and problem.slab is None:
            self._incumbent = CudaVectorIncumbent(
                self._device, self._problem, buffers.problem, start.best
            )
        self._parts = problem, units, buffers, self._incumbent
        self._messages = MessageStage(*self._parts)

    def _fingerprint_now(self) -> list[int]:
        assert not isinstance(self._problem.cost, MatchCost)
        return fingerprint(self._problem.cost, self._threads)

    def check_unchanged(self) -> None:
        if self._fingerprint is not None and self._fingerprint_now() != self._fingerprint:
            raise ValueError(CHANGED)

    def release(self) -> None:
        self._device.close()

    def batch_size(self, tol: float) -> int:
        stage = self._relaxation or self._messages
        assert stage is not None
        return stage.batch_size()

    def advance(self, iterations: int, tol: float) -> None:
        assert self._messages is not None
        if self._relaxation is None and self._messages.finished:
            self._relaxation = RelaxationStage(*self._parts)
        (self._relaxation or self._messages).advance(iterations)
        if self._problem.separable:
            self._proof.observe(self._incumbent.energy, self._bound(), self._costs_are_whole)

    def _costs_are_whole(self) -> bool:
        cost, mask = self._problem.cost, self._problem.mask
        if isinstance(cost, MatchCost) or cost.dtype.kind == "u":
            return True
        rows = max(STRIP_BYTES // cost[0].nbytes, 1)
        strips = (cost[start : start + rows] for start in range(0, len(cost), rows))
        whole = np.concatenate([np.all(strip == np.floor(strip), 1) for strip in strips])
        return bool(np.all(whole, where=True if mask is None else mask.ravel()))

    def _bound(self) -> float:
        return max((s.bound for s in (self._messages, self._relaxation) if s), default=0.0)

    def figures(self) -> Figures:
        return self._proof.applied(self._measured(), self._floor_error)

    def _measured(self) -> Figures:
        energy, bound, relaxation = self._incumbent.energy, self._bound(), self._relaxation
        gap = 0.0 if self._messages is None or energy == 0 else (energy - bound) / energy
        low = self._floor - self._floor_error
        residual = gap if self._messages is None else gap * self._messages.open_share()
        figures = Figures(self._floor + energy, low + bound, gap, None, None, residual)
        if relaxation is None or relaxation.relaxed_energy == math.inf:
            return figures
        pair = min(relaxation.relaxed_energy, energy), relaxation.bound
        return figures._replace(
            relaxed_energy=self._floor + pair[0],
            relaxed_bound=low + pair[1],
            residual=min(gap, abs(pair[0] - pair[1]) / max(*pair, sys.float_info.min)),
        )

    def _as_values(self, labels: NDArray[np.generic]) -> NDArray[np.float64]:
        lines = zip(on_host(labels).T, self._label_values, strict=True)
        values = [np.interp(where, np.arange(len(line)), line) for where, line in lines]
        field = np.stack(values, -1).reshape(*self._grid, -1)
        if self._problem.mask is not None:
            field[~self._problem.mask] = np.nan
        return self._problem.owned(field)

    def solution(self) -> NDArray[np.float64]:
        return self._as_values(self._incumbent.labels)

    def marginals(self) -> Marginals:
        problem, relaxation = self._problem, self._relaxation
        require_room(problem.pixels * sum(problem.counts) * len(problem.axes))
        kind: Kind = "min_marginals" if relaxation is None else "shares"
        if relaxation is None:
            received = np.zeros((problem.pixels, sum(problem.counts)))
            if self._messages is not None:
                received = self._messages.received()
            channels = min_marginals(problem, received, self._threads)
        elif relaxation.crossings is None:
            labels = zip(on_host(self._incumbent.labels).T, problem.counts, strict=True)
            channels = [shares_of_labels(*pair) for pair in labels]
        else:
            columns = by_channel(problem, self._parts[2].settled_columns())
            channels = [shares_of_level_sets(column[:, 1:]) for column in columns]
        own = [problem.on_own_grid(problem.owned(each), self._grid) for each in channels]
        return Marginals(kind, own)

    def relaxed_answer(self) -> tuple[NDArray[np.float64], float]:
        """Return the interpolated thresholding, and the share of boxes."""
        relaxation = self._relaxation
        if relaxation is None or relaxation.crossings is None:
            return self.solution(), 1.0
        return self._as_values(relaxation.crossings), relaxation.box_share


def _largest_term(problem: ChannelProblem) -> float:
    """Return a limit on one pixel's terms, and on the squares that go into them."""
    span = sum(float(values[-1]) - float(values[0]) for values in problem.values)
    slope = 3 * span / min(axis.spacing for axis in problem.axes)
    weight = max(float(axis.weight.max()) for axis in problem.axes)
    if problem.penalty is Penalty.LIPSCHITZ:
        return slope * slope
    return slope * slope + weight * slope * (1 if problem.capped else slope)
