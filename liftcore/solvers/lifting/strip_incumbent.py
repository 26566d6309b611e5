"""The best labelling of a problem whose costs are in memory only some rows at a time."""

from __future__ import annotations

import math

from liftcore.runtime.device import Device
from liftcore.solvers.labelling.cpu_pricing import CpuPricing
from liftcore.solvers.labelling.incumbent import Incumbent, Priced
from liftcore.solvers.labelling.problem import Labelling, LabelProblem


class StripIncumbent(Incumbent):
    """Each rank makes offers for its own rows, which count once all have called `synchronise`."""

    def __init__(self, cpu: Device, problem: LabelProblem, cheapest: Labelling) -> None:
        pricing, self._slab = CpuPricing(cpu, problem), problem.slab
        super().__init__(pricing, pricing.priced_cheapest(cheapest))
        self.synchronise(0)

    def start_from_priced(self, priced: Priced) -> None:
        """From here on, a threshold too is taken only where it lowers the energy."""
        own, self._highest = self._energy_of(priced), 0.0
        if (own if self._slab is None else math.fsum(self._slab.ranks.gather(own))) < self.energy:
            self._best, self._energy = priced, None
            self.synchronise(0)

    def offer_window(
        self, window: LabelProblem, pixels: slice, candidate: Labelling, fuse: bool
    ) -> None:
        """Offer labels for some rows. Those that border on other rows must not change."""
        labels, paid = self._best
        start = labels[pixels].copy(), paid[pixels].copy()
        part = Incumbent(CpuPricing(self.pricing.device, window), start)
        offer = part.offer if fuse else part.offer_whole
        (part.take if window.thresholds and self._highest else offer)(candidate)
        if self._slab is None:
            self._energy = None
        try:
            labels[pixels], paid[pixels] = part._best
        except KeyboardInterrupt:  # it may have come between the two
            labels[pixels], paid[pixels] = part._best
            raise

    def synchronise(self, shift: int) -> None:
        """The first `shift` rows of a rank are those that the rank before it has solved."""
        if (slab := self._slab) is not None:
            for array in self._best:
                slab.refreshed(slab.taken_over(array, shift))
            self._energy = math.fsum(slab.ranks.gather(self._energy_of(self._best)))
