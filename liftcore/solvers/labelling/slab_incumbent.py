"""The best labelling of a grid that several ranks share. It stays on the host."""

from __future__ import annotations

import copy
import math

import numpy as np

from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.incumbent import Incumbent, Priced, Pricing
from liftcore.solvers.labelling.problem import Labelling

# Below this share of the energy, a fusion has gained little.
LITTLE_GAIN = 2e-4


class SlabIncumbent(Incumbent):
    """All ranks make the same offers at the same time, each for its own widened rows."""

    def __init__(self, pricing: Pricing, start: Priced, slab: Slab) -> None:
        super().__init__(pricing, start)
        self._slab, self._turn = slab, 0
        self._energy = self._energy_of(start)

    def _energy_of(self, priced: Priced) -> float:
        return math.fsum(self._slab.ranks.gather(super()._energy_of(priced)))

    def _keep(self, priced: Priced, below: float) -> bool:
        """The energy is always known, since after a failure no rank would help to sum it."""
        if (energy := self._energy_of(priced)) < below:
            self._best, self._energy = priced, energy
        return energy < below

    def _priced(self, labels: Labelling) -> Priced:
        return self.pricing.priced(self._slab.refreshed(labels.copy()))

    def _mend(self, candidate: Labelling, by: int) -> bool:
        """Labels move one way only, so repairs that cross a seam come to an end."""
        slab = self._slab
        own = candidate.reshape(slab.wide_rows, -1)[slab.own]
        while True:
            slab.refreshed(candidate)
            before = own.copy()
            mended = self.pricing.mend(candidate, by)
            outcomes = np.array(slab.ranks.gather((mended, np.array_equal(own, before))))
            if outcomes.all() or not outcomes[:, 0].all():
                slab.refreshed(candidate)
                return bool(outcomes.all())

    def _fuse(self, candidate: Labelling, polish: bool) -> None:
        """No rank can judge a region that crosses a seam. So once the rest gains little, this also
        tries the seams as the candidate has them."""
        before, self._turn = self.energy, self._turn + 1
        self._fuse_own_rows(copy.deepcopy(self._best), candidate)
        if not self.energy < (1 - LITTLE_GAIN) * before:
            self._fuse_own_rows(self._priced(candidate), self.labelling)
        if polish:
            self.pricing.polish(polished := copy.deepcopy(self._best))
            self._fuse(polished[0], polish=False)

    def _fuse_own_rows(self, priced: Priced, other: Labelling) -> None:
        """Each seam keeps one of its two rows, so no two ranks change one term."""
        slab, mixed = self._slab, priced[0].copy()
        first = slab.own.start + (slab.ranks.has_before and self._turn % 2 == 0)
        end = slab.own.stop - (slab.ranks.has_after and self._turn % 2 == 1)
        mixed.reshape(slab.wide_rows, -1)[first:end] = other.reshape(slab.wide_rows, -1)[first:end]
        self.pricing.fuse(priced, mixed, self.energy)
        slab.refreshed(priced[0])
        self.pricing.reprice_seams(priced)
        self._keep(priced, self.energy)
