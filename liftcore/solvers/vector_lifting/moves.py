"""Graph-cut moves on one channel at a time, while the others keep their labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.moves import CutMoves
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.labelling.shared_grid import SharedGrid


class ChannelMoves(CutMoves):
    """Each call copies the channels' costs, so these moves are made only at the end of a solve."""

    def observe(self, iterations: int, bound: float, rounding: Labelling) -> None:
        pass

    def _channels(self, labels: Labelling) -> Iterator[LabelProblem]:
        shared = {each.name: getattr(self._problem, each.name) for each in fields(SharedGrid)}
        for channel, values in enumerate(self._problem.values):
            cost = self._cost_of(channel, labels)
            cost = np.ascontiguousarray(cost, np.result_type(cost, np.float32))
            yield LabelProblem(**shared, cost=cost, least=None, values=values)

    def _cost_of(self, channel: int, labels: Labelling) -> NDArray[Any]:
        problem, cost = self._problem, on_host(self._problem.cost)
        if not problem.joint:
            return np.split(cost, np.cumsum(problem.counts)[:-1], 1)[channel]
        held = [slice(None) if c == channel else each for c, each in enumerate(labels.T)]
        return np.asarray(cost.reshape(-1, *problem.counts)[(np.arange(len(cost)), *held)])
