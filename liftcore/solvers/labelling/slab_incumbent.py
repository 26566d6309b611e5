"""The best labelling of a grid that several ranks share."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.incumbent import LabelEnergies, Priced
from liftcore.solvers.labelling.problem import LabelProblem

Labels = NDArray[np.int32]
AnyPriced = TypeVar("AnyPriced")

LITTLE_GAIN = 2e-4


class Pricing(Protocol[AnyPriced]):
    """Works on one rank's widened rows. `AnyPriced` is a labelling with what its pixels pay."""

    def priced(self, labels: Labels) -> AnyPriced: ...

    def labels_of(self, priced: AnyPriced) -> Labels: ...

    def fused(self, priced: AnyPriced, other: Labels) -> AnyPriced:
        """Return a copy that has taken over each region of `other` that is better."""

    def with_new_halo(self, priced: AnyPriced) -> AnyPriced: ...

    def own_energy(self, priced: AnyPriced) -> float: ...


class SharedLabelling(Generic[AnyPriced]):
    def __init__(self, slab: Slab, pricing: Pricing[AnyPriced], start: Labels) -> None:
        # Its owner: a cycle would keep the costs alive until the next garbage collection.
        self._pricing: Pricing[AnyPriced] = weakref.proxy(pricing)
        self._slab, self._turn = slab, 0
        self.best: tuple[float, AnyPriced] = self._judged(self._priced(start))

    def _priced(self, labels: Labels) -> AnyPriced:
        return self._pricing.priced(self._slab.refreshed(labels))

    def _judged(self, priced: AnyPriced) -> tuple[float, AnyPriced]:
        return self._slab.ranks.totals([self._pricing.own_energy(priced)])[0], priced

    def _keep(self, priced: AnyPriced) -> None:
        self.best = min(self.best, self._judged(priced), key=lambda pair: pair[0])

    def offer_whole(self, candidate: Labels) -> None:
        self._keep(self._priced(candidate.copy()))

    def _pinned(self, fixed: Labels, other: Labels) -> Labels:
        """Each seam keeps one of its two rows, so no two ranks change one term."""
        slab = self._slab
        first = slab.own.start + (slab.ranks.has_before and self._turn % 2 == 0)
        end = slab.own.stop - (slab.ranks.has_after and self._turn % 2 == 1)
        mixed = fixed.copy()
        mixed.reshape(slab.wide_rows, -1)[first:end] = other.reshape(slab.wide_rows, -1)[first:end]
        return mixed

    def _fuse(self, priced: AnyPriced, other: Labels) -> None:
        pricing = self._pricing
        fused = pricing.fused(priced, self._pinned(pricing.labels_of(priced), other))
        self._slab.refreshed(pricing.labels_of(fused))
        self._keep(pricing.with_new_halo(fused))

    def offer(self, candidate: Labels) -> None:
        """No rank can judge a region that crosses a seam. So once the rest gains little, this also
        tries the seams as the candidate has them."""
        before, self._turn = self.best[0], self._turn + 1
        self._fuse(self.best[1], candidate)
        if not self.best[0] < (1 - LITTLE_GAIN) * before:
            self._fuse(self._priced(candidate), self._pricing.labels_of(self.best[1]))


def mend_together(slab: Slab, labels: Labels, mend: Callable[[Labels], bool]) -> bool:
    """Labels move one way only, so repairs that cross a seam come to an end."""
    while True:
        before = slab.refreshed(labels).copy()
        mended = mend(labels)
        own = [part.reshape(slab.wide_rows, -1)[slab.own] for part in (before, labels)]
        outcomes = slab.ranks.gather((mended, np.array_equal(own[0], own[1])))
        if not all(mended for mended, _ in outcomes):
            return False
        if all(rested for _, rested in outcomes):
            slab.refreshed(labels)
            return True


class SlabIncumbent:
    """See incumbent.Incumbent. It stays on the host."""

    def __init__(self, cpu: Cpu, problem: LabelProblem, cheapest: Labels) -> None:
        assert problem.slab is not None
        self._energies = LabelEnergies(cpu, problem)
        self._slab, self._shared = problem.slab, SharedLabelling(problem.slab, self, cheapest)
        self.offer, self.offer_whole = self._shared.offer, self._shared.offer_whole

    def priced(self, labels: Labels) -> Priced:
        return self._energies.priced(labels)

    def labels_of(self, priced: Priced) -> Labels:
        return priced[0]

    def fused(self, priced: Priced, other: Labels) -> Priced:
        fused = copy.deepcopy(priced)
        self._energies.fuse(fused, other)
        return fused

    def with_new_halo(self, priced: Priced) -> Priced:
        """What the halo pays is never read."""
        return priced

    def own_energy(self, priced: Priced) -> float:
        energy = self._energies.energy(priced)
        return math.inf if math.isnan(energy) else energy

    @property
    def labelling(self) -> Labels:
        return self._shared.best[1][0]

    @property
    def energy(self) -> float:
        return self._shared.best[0]

    def indices(self) -> Labels:
        return self.labelling

    def mend(self, candidate: Labels, by: int) -> bool:
        return mend_together(self._slab, candidate, lambda labels: self._energies.mend(labels, by))
