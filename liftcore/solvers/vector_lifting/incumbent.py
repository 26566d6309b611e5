"""The best labelling with several channels so far. Its energy leaves out the least costs."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.slab_incumbent import SharedLabelling, mend_together
from liftcore.solvers.vector_lifting.cpu import Energies
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels

MOST_ADDED_COSTS = 2**26


class Labelling(NamedTuple):
    labels: Labels
    local: NDArray[np.float64]  # each pixel's energy
    fresh: NDArray[np.uint8]  # where a single pixel's move may still pay


def _best_constant(problem: ChannelProblem, cheapest: Labels) -> Labels:
    """Return the tuple that costs least in all, or that the fewest pixels forbid. A large cost
    takes too long to add up for what is only a start, so the median of the cheapest stands in."""
    cost, hard = problem.cost, problem.penalty is Penalty.LIPSCHITZ
    large = not isinstance(cost, np.ndarray) or (cost.size > MOST_ADDED_COSTS and not hard)
    if problem.over_ranks(any, large):
        middle = np.asarray(np.median(cheapest, 0), np.int32)
        return problem.over_ranks(lambda each: each[len(each) // 2], middle)
    assert isinstance(cost, np.ndarray)
    cost = problem.owned(cost)
    inside = True if problem.mask is None else problem.owned(problem.mask).reshape(-1, 1)
    with np.errstate(over="ignore"):
        totals = np.sum(cost, 0, np.float64, where=inside)
        forbidden = (
            np.sum(cost == np.inf, 0, where=inside) if np.isinf(totals).any() else 0 * totals
        )
        keys = problem.over_ranks(lambda each: np.sum(each, 0), np.stack([totals, forbidden]))
    ends: list[int] = [] if problem.joint else np.cumsum(problem.counts)[:-1].tolist()
    best = [np.lexsort(part)[0] for part in np.split(keys, ends, 1)]
    return np.array(np.unravel_index(best[0], problem.counts) if problem.joint else best, np.int32)


class Incumbent(Protocol):
    """Its labels are on its own device, and it takes candidates from the solver's."""

    @property
    def energy(self) -> float: ...

    @property
    def labels(self) -> Labels: ...

    def offer(self, candidate: Labels, polish: bool) -> None: ...


class VectorIncumbent:
    def __init__(self, problem: ChannelProblem, cheapest: Labels, threads: int) -> None:
        self._energies, self._way = Energies(problem, threads), 1
        self._lipschitz = problem.penalty is Penalty.LIPSCHITZ
        # The working units come from the first energy, and a stiff term makes the cheapest dear.
        usual = np.broadcast_to(_best_constant(problem, cheapest), cheapest.shape)
        starts = [cheapest, usual, *([cheapest] if self._lipschitz else [])]
        self._begin(problem, starts)
        if self.energy == math.inf:
            raise ValueError(
                "cost forbids so many labels that no labelling within the Lipschitz bound was "
                "found: raise the bound, or use high costs in the place of +inf"
            )

    def _begin(self, problem: ChannelProblem, starts: list[Labels]) -> None:
        self._best = min(
            (self.priced(self._mended(s)) for s in starts), key=lambda s: s.local.sum()
        )
        self.energy = float(self._best.local.sum())

    @property
    def best(self) -> Labelling:
        return self._best

    @property
    def labels(self) -> Labels:
        return self._best.labels

    def _mended(self, labels: Labels) -> Labels:
        labels = np.array(on_host(labels), order="C")
        if self._lipschitz:
            self._way = -self._way
            self._mend(labels)
        return labels

    def _mend(self, labels: Labels) -> bool:
        self._energies.mend(labels, self._way)
        return True

    def priced(self, labels: Labels) -> Labelling:
        return Labelling(labels, self._energies.local(labels), np.ones(len(labels), np.uint8))

    def offer(self, candidate: Labels, polish: bool) -> None:
        """Keep each region of the candidate that is better. An interruption changes nothing."""
        best = copy.deepcopy(self._best)
        self._energies.fuse(*best, self._mended(candidate))
        if polish:
            self._energies.polish(*best)
        self._best, self.energy = best, float(best.local.sum())


class SlabVectorIncumbent(VectorIncumbent):
    """For a grid that several ranks share: see labelling.slab_incumbent.Pricing."""

    def _begin(self, problem: ChannelProblem, starts: list[Labels]) -> None:
        assert problem.slab is not None
        self._problem, self._slab = problem, problem.slab
        # The terms that reach into the halo are those of the rows before each seam.
        self._row, (own, ranks) = problem.axes[-1].stride, (problem.slab.own, problem.slab.ranks)
        seams = [own.start] * ranks.has_before + [own.stop] * ranks.has_after
        self._near_seams = [
            (
                slice((row - 1) * self._row, (row + 1) * self._row),
                Energies(problem.rows(row - 1, row + 1), 1),
            )
            for row in seams
        ]
        self._shared = SharedLabelling(self._slab, self, self._mended(starts[0]))
        for start in starts[1:]:
            self._shared.offer_whole(self._mended(start))
        self.energy, self._best = self._shared.best

    def _mend(self, labels: Labels) -> bool:
        return mend_together(self._slab, labels, super()._mend)

    def labels_of(self, priced: Labelling) -> Labels:
        return priced.labels

    def fused(self, priced: Labelling, other: Labels) -> Labelling:
        best = copy.deepcopy(priced)
        self._energies.fuse(*best, other)
        return best

    def with_new_halo(self, priced: Labelling) -> Labelling:
        for rows, energies in self._near_seams:
            priced.local[rows][: -self._row] = energies.local(priced.labels[rows])[: -self._row]
        return priced

    def own_energy(self, priced: Labelling) -> float:
        return float(self._problem.owned(priced.local).sum())

    def offer(self, candidate: Labels, polish: bool) -> None:
        self._shared.offer(self._mended(candidate))
        if polish:
            polished = copy.deepcopy(self._shared.best[1])
            self._energies.polish(*polished)
            self._shared.offer(polished.labels)
        self.energy, self._best = self._shared.best
