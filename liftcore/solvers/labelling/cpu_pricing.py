"""The energy and the fusion of labellings on the CPU: see csrc/labelling/incumbent.cpp."""

from __future__ import annotations

import numpy as np

from liftcore.runtime.arguments import Argument
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.incumbent import Priced, Pricing
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling, LabelProblem


class CpuPricing(Pricing):
    """If the problem keeps least costs, this keeps each pixel's cost above its least one."""

    def __init__(self, cpu: Device, problem: LabelProblem) -> None:
        self.device, self.hard = cpu, problem.penalty is Penalty.LIPSCHITZ
        self._struct, self._kernels = problem.host_struct, cpu.kernels("labelling/incumbent")
        self._isotropic, self._keeps_paid = problem.isotropic, problem.least is not None

    def _launch(self, name: str, priced: Priced, *arguments: Argument) -> None:
        labels, paid = (*priced, None)[:2]
        self._kernels.launch(name, self._struct, self._isotropic, labels, paid, *arguments)

    def priced_cheapest(self, labels: Labelling) -> Priced:
        return (labels, np.zeros(len(labels))) if self._keeps_paid else (labels,)

    def priced(self, labels: Labelling) -> Priced:
        priced = self.priced_cheapest(labels)
        if self._keeps_paid:
            self._kernels.launch("price_labelling", self._struct, *priced)
        return priced

    def energy(self, priced: Priced) -> float:
        self._launch("incumbent_energy", priced, energy := np.zeros(()))
        return float(energy)

    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> float:
        self._launch("fuse_candidate", priced, candidate, saved := np.zeros(()))
        return float(saved)

    def mend(self, labels: Labelling, by: int) -> bool:
        mended = np.zeros((), bool)
        self._kernels.launch("mend_labelling", self._struct, self._isotropic, labels, by, mended)
        return bool(mended)
