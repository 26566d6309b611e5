"""The best labelling with several channels so far. Its energy leaves out the least costs."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.backends.cpu.vector import Energies
from liftcore.backends.label_problem import Penalty
from liftcore.backends.vector_problem import ChannelProblem, Labels

MOST_ADDED_COSTS = 2**26


class Labelling(NamedTuple):
    labels: Labels
    local: NDArray[np.float64]  # each pixel's energy
    fresh: NDArray[np.uint8]  # where a single pixel's move may still pay


def _best_constant(problem: ChannelProblem, cheapest: Labels) -> Labels:
    """Return the tuple that costs least in all, or that the fewest pixels forbid. A large cost
    takes too long to add up for what is only a start, so the median of the cheapest stands in."""
    cost, hard = problem.cost, problem.penalty is Penalty.LIPSCHITZ
    if not isinstance(cost, np.ndarray) or (cost.size > MOST_ADDED_COSTS and not hard):
        return np.asarray(np.median(cheapest, 0), np.int32)
    inside = True if problem.mask is None else problem.mask.reshape(-1, 1)
    with np.errstate(over="ignore"):
        totals = np.sum(cost, 0, np.float64, where=inside)
    forbidden = np.sum(cost == np.inf, 0, where=inside) if np.isinf(totals).any() else 0 * totals
    ends: list[int] = [] if problem.joint else np.cumsum(problem.counts)[:-1].tolist()
    best = [np.lexsort(keys)[0] for keys in np.split(np.stack([totals, forbidden]), ends, 1)]
    return np.array(np.unravel_index(best[0], problem.counts) if problem.joint else best, np.int32)


class VectorIncumbent:
    def __init__(self, problem: ChannelProblem, cheapest: Labels, threads: int) -> None:
        self._energies, self._way = Energies(problem, threads), 1
        self._lipschitz = problem.penalty is Penalty.LIPSCHITZ
        # The working units come from the first energy, and a stiff term makes the cheapest dear.
        usual = np.broadcast_to(_best_constant(problem, cheapest), cheapest.shape)
        starts = [cheapest, usual, *([cheapest] if self._lipschitz else [])]
        self._best = min((self._whole(labels) for labels in starts), key=lambda s: s.local.sum())
        self.energy = float(self._best.local.sum())
        if self.energy == math.inf:
            raise ValueError(
                "cost forbids so many labels that no labelling within the Lipschitz bound was "
                "found: raise the bound, or use high costs in the place of +inf"
            )

    @property
    def labels(self) -> Labels:
        return self._best.labels

    def _mended(self, labels: Labels) -> Labels:
        labels = np.array(labels, order="C")
        if self._lipschitz:
            self._way = -self._way
            self._energies.mend(labels, self._way)
        return labels

    def _whole(self, labels: Labels) -> Labelling:
        labels = self._mended(labels)
        return Labelling(labels, self._energies.local(labels), np.ones(len(labels), np.uint8))

    def offer(self, candidate: Labels, polish: bool) -> None:
        """Keep each region of the candidate that is better. An interruption changes nothing."""
        best = copy.deepcopy(self._best)
        self._energies.fuse(*best, self._mended(candidate))
        if polish:
            self._energies.polish(*best)
        self._best, self.energy = best, float(best.local.sum())
