"""Each channel's min-marginals, from the messages and the costs."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.marginals import above_least
from liftcore.solvers.vector_lifting.problem import ChannelProblem, MatchCost, tabulate

CELLS_PER_STRIP = 2**20


def by_channel(problem: ChannelProblem, lines: NDArray[np.generic]) -> list[NDArray[np.float64]]:
    return np.split(np.asarray(lines, np.float64), np.cumsum(problem.counts)[:-1], 1)


def min_marginals(
    problem: ChannelProblem, received: NDArray[np.float64], threads: int
) -> list[NDArray[np.float64]]:
    """`received` is (pixel, line), and is overwritten."""
    cost, channels = problem.cost, by_channel(problem, received)
    if not problem.joint:
        received += np.asarray(cost)
        return [above_least(channel) for channel in channels]
    label_axes = range(1, len(channels) + 1)
    strip = max(CELLS_PER_STRIP // int(np.prod(problem.counts)), 1)
    for start in range(0, problem.pixels, strip):
        part = slice(start, start + strip)
        pixels = range(problem.pixels)[part]
        table = tabulate(cost, pixels, threads) if isinstance(cost, MatchCost) else cost[part]
        belief = (table - problem.least[part]).reshape(-1, *problem.counts)
        others = [tuple(axis for axis in label_axes if axis != own) for own in label_axes]
        for channel, axes in zip(channels, others, strict=True):
            belief += np.expand_dims(channel[part], axes)
        for channel, axes in zip(channels, others, strict=True):
            channel[part] = above_least(belief.min(axes))
    return channels
