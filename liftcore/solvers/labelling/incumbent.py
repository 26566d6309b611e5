"""The best labelling so far, which fusion moves improve."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import Labelling

# A labelling, followed by whatever arrays its pricing keeps of what the pixels pay.
Priced = tuple[Any, ...]


class Pricing(ABC):
    """The kernels that judge the labellings of one problem, on one device.

    `hard` says that the term is a Lipschitz bound, which a labelling may break.
    """

    device: Device
    hard: bool

    def priced(self, labels: Labelling) -> Priced:
        return (labels,)

    def priced_cheapest(self, labels: Labelling) -> Priced:
        """Likewise, for labels that have each pixel's least cost."""
        return self.priced(labels)

    @abstractmethod
    def energy(self, priced: Priced) -> float:
        """Return that of this rank's own rows, less the least costs."""

    @abstractmethod
    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> float | None:
        """Take over each region that lowers `energy`. Return the saving, if it is known."""

    @abstractmethod
    def mend(self, labels: Labelling, by: int) -> bool:
        """Move labels by steps of 1 or -1 until they obey the Lipschitz bound, if they can."""

    def polish(self, priced: Priced) -> None:  # noqa: B027
        """Let single pixels move to better labels nearby."""

    def reprice_seams(self, priced: Priced) -> None:  # noqa: B027
        """Bring what the pixels pay up to date, after the labels in the halo have changed."""


class Incumbent:
    """Its energy leaves out the pixels' least costs. An offer may overwrite the candidate.

    An interrupt at any point leaves the labelling whole, and its energy true.
    """

    def __init__(self, pricing: Pricing, start: Priced) -> None:
        self.pricing, self._best = pricing, start
        self._energy: float | None = None
        self._summed = 0.0  # the energy when it was last summed in full
        self._mends_by, self._highest = -1, math.inf

    @property
    def labelling(self) -> Labelling:
        return self._best[0]

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = self._summed = self._energy_of(self._best)
        return self._energy

    def indices(self) -> NDArray[np.int32]:
        """Return the labelling in host memory."""
        return on_host(self.labelling)

    def _energy_of(self, priced: Priced) -> float:
        energy = self.pricing.energy(priced)
        return math.inf if math.isnan(energy) else energy

    def _mend(self, candidate: Labelling, by: int) -> bool:
        return self.pricing.mend(candidate, by)

    def _allowed(self, candidate: Labelling) -> bool:
        """Candidates that break a Lipschitz bound are mended upwards and downwards in turn."""
        self._mends_by = -self._mends_by
        return not self.pricing.hard or self._mend(candidate, self._mends_by)

    def offer(self, candidate: Labelling, polish: bool = False) -> None:
        """Take over whichever regions of `candidate` lower the energy."""
        if self._allowed(candidate):
            self._fuse(candidate, polish)

    def _fuse(self, candidate: Labelling, polish: bool) -> None:
        before, self._energy = self.energy, None
        saved = self.pricing.fuse(self._best, candidate, before)
        if polish:
            self.pricing.polish(self._best)
        elif saved is not None and before - saved > self._summed / 2:  # else digits are lost
            self._energy = before - saved

    def offer_whole(self, candidate: Labelling) -> None:
        """Take over all of `candidate` or none: quicker when nearly every pixel differs."""
        if self._allowed(candidate):
            self._keep(self._priced(candidate), self.energy)

    def take(self, candidate: Labelling) -> bool:
        """Take over all of `candidate` even if that raises the energy. Tell if it is allowed."""
        return self._keep(self._priced(candidate), self._highest)

    def start_from(self, candidate: Labelling) -> None:
        """Offer all of `candidate`, and take nothing worse than that later."""
        self._highest = self._energy_of(priced := self._priced(candidate))
        self._keep(priced, self.energy)

    def _priced(self, labels: Labelling) -> Priced:
        return self.pricing.priced(labels)

    def _keep(self, priced: Priced, below: float) -> bool:
        if (energy := self._energy_of(priced)) < below:
            self._energy, (labels, *paid) = None, priced
            if paid:
                self._best = self.pricing.device.copy_of(labels), *paid
            else:  # new pages would take longer than the copy
                self.labelling[:] = labels
            self._energy = self._summed = energy
        return energy < below
