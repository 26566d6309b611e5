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


class Labelling(NamedTuple):
    labels: Labels
    local: NDArray[np.float64]  # each pixel's energy
    fresh: NDArray[np.uint8]  # where a single pixel's move may still pay


def _most_allowed(problem: ChannelProblem) -> Labels:
    """Return the tuple that the fewest pixels forbid."""
    assert isinstance(problem.cost, np.ndarray)
    inside = True if problem.mask is None else problem.mask.reshape(-1, 1)
    forbidden = np.sum(problem.cost == np.inf, 0, where=inside)
    if problem.joint:
        return np.array(np.unravel_index(forbidden.argmin(), problem.counts), np.int32)
    parts = np.split(forbidden, np.cumsum(problem.counts)[:-1])
    return np.array([part.argmin() for part in parts], np.int32)


class VectorIncumbent:
    def __init__(self, problem: ChannelProblem, cheapest: Labels, threads: int) -> None:
        self._energies, self._way = Energies(problem, threads), 1
        self._lipschitz = problem.penalty is Penalty.LIPSCHITZ
        # The working units come from the first energy, and a stiff term makes the cheapest dear.
        usual = np.broadcast_to(np.median(cheapest, 0).astype(np.int32), cheapest.shape)
        starts = [cheapest, usual, *([cheapest] if self._lipschitz else [])]
        self._best = min((self._whole(labels) for labels in starts), key=lambda s: s.local.sum())
        self.energy = float(self._best.local.sum())
        if self.energy == math.inf:
            self._best = self._whole(np.broadcast_to(_most_allowed(problem), cheapest.shape))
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
