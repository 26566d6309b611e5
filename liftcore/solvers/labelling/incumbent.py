"""The best labelling so far, which fusion moves improve: see csrc/labelling/incumbent.cpp."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.labelling.problem import Labelling, LabelProblem

PricedLabelling = struct_type("labelling/energy_math.hpp", "Incumbent")

# A labelling, and each pixel's cost above its least one if the problem keeps least costs.
Priced = tuple[NDArray[np.int32], NDArray[np.float64] | None]


class Incumbent(Protocol):
    """The best labelling so far. Its energy leaves out the pixels' least costs."""

    @property
    def labelling(self) -> Labelling: ...

    @property
    def energy(self) -> float: ...

    def indices(self) -> NDArray[np.int32]:
        """Return the labelling in host memory."""

    def offer(self, candidate: Labelling) -> None:
        """Take over whichever regions of `candidate` lower the energy. May overwrite it."""

    def offer_whole(self, candidate: Labelling) -> None:
        """Take over all of `candidate` or none: quicker when nearly every pixel differs."""

    def mend(self, candidate: Labelling, by: int) -> bool:
        """Move labels by steps of 1 or -1 until they obey the Lipschitz bound, if they can."""


class LabelEnergies:
    """The CPU's kernels for the labellings of one problem."""

    def __init__(self, cpu: Cpu, problem: LabelProblem) -> None:
        self._problem, self._struct = problem, problem.struct(cpu.upload)
        self._kernels = cpu.kernels("labelling/incumbent")

    def _launch(self, name: str, priced: Priced, *arguments: Argument) -> None:
        labels, paid = priced
        incumbent = PricedLabelling(isotropic=self._problem.isotropic, labelling=labels, paid=paid)
        self._kernels.launch(name, self._struct, incumbent, *arguments)

    def priced(self, labels: NDArray[np.int32]) -> Priced:
        if self._problem.least is None:
            return labels, None
        priced = labels, np.empty(len(labels))
        self._launch("price_labelling", priced)
        return priced

    def energy(self, priced: Priced) -> float:
        self._launch("incumbent_energy", priced, energy := np.zeros(()))
        return float(energy)

    def fuse(self, priced: Priced, candidate: NDArray[np.int32]) -> float:
        """Change both in place, and return the energy saved."""
        self._launch("fuse_candidate", priced, candidate, saved := np.zeros(()))
        return float(saved)

    def mend(self, labels: NDArray[np.int32], by: int) -> bool:
        isotropic, mended = self._problem.isotropic, np.zeros((), bool)
        self._kernels.launch("mend_labelling", self._struct, isotropic, labels, by, mended)
        return bool(mended)


class CpuIncumbent:
    def __init__(self, cpu: Cpu, problem: LabelProblem, cheapest: Labelling) -> None:
        self._cpu, self._energies = cpu, LabelEnergies(cpu, problem)
        self._best: Priced = cheapest, None if problem.least is None else np.zeros(problem.pixels)
        self._energy: float | None = None
        self._summed = 0.0  # the energy when it was last summed in full

    @property
    def labelling(self) -> NDArray[np.int32]:
        return self._best[0]

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = self._summed = self._energies.energy(self._best)
        return self._energy

    def indices(self) -> NDArray[np.int32]:
        return self.labelling

    def offer(self, candidate: Labelling) -> None:
        before, self._energy = self.energy, None  # so that an interrupt leaves no stale figure
        after = before - self._energies.fuse(self._best, candidate)
        if after > self._summed / 2:  # else the subtraction has lost digits
            self._energy = after

    def offer_whole(self, candidate: Labelling) -> None:
        _, paid = priced = self._energies.priced(candidate)
        energy = self._energies.energy(priced)
        if energy < self.energy:
            self._energy = None
            if paid is None:  # new pages would take longer than the copy
                self.labelling[:] = candidate
            else:  # both at once, in case of an interrupt
                self._best = candidate.copy(), paid
            self._energy = self._summed = energy

    def offer_window(
        self, window: LabelProblem, pixels: slice, candidate: Labelling, fuse: bool
    ) -> None:
        """Offer labels for some rows. Those that border on other rows must not change."""
        labels, paid = self._best
        assert paid is not None
        part = CpuIncumbent(self._cpu, window, candidate)
        part._best = labels[pixels].copy(), paid[pixels].copy()
        part.offer(candidate) if fuse else part.offer_whole(candidate)
        self._energy = None
        try:
            labels[pixels], paid[pixels] = part._best
        except KeyboardInterrupt:  # it may have come between the two
            labels[pixels], paid[pixels] = part._best
            raise

    def mend(self, candidate: Labelling, by: int) -> bool:
        return self._energies.mend(candidate, by)
