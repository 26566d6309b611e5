"""What vector lifting does on the CPU whatever its device: costs of matches, and the incumbent."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels, MatchCost


def tabulate(cost: MatchCost, pixels: range, threads: int) -> NDArray[np.uint8]:
    """Return the costs (pixel, cell) of some pixels."""
    cpu, cells = Cpu(threads), cost.shape[2] * cost.shape[3]
    table = cpu.zeros((len(pixels), cells), np.uint8)
    kernels = cpu.kernels("vector_lifting/vector")
    kernels.launch("tabulate_matches", cost.struct(cpu), pixels.start, len(pixels), table)
    return table


class Energies:
    """See csrc/vector_lifting/incumbent.cpp. All arrays are changed in place."""

    def __init__(self, problem: ChannelProblem, threads: int) -> None:
        cpu = Cpu(threads)
        self._struct, self._kernels = (
            problem.energy_struct(cpu),
            cpu.kernels("vector_lifting/incumbent"),
        )

    def local(self, labels: Labels) -> NDArray[np.float64]:
        energies = np.empty(len(labels))
        self._kernels.launch("local_energies", self._struct, labels, energies)
        return energies

    def fuse(
        self, labels: Labels, local: NDArray[np.float64], fresh: NDArray[np.uint8], other: Labels
    ) -> None:
        self._kernels.launch("fuse_labels", self._struct, labels, local, other, fresh)

    def polish(self, labels: Labels, local: NDArray[np.float64], fresh: NDArray[np.uint8]) -> None:
        self._kernels.launch("polish_labels", self._struct, labels, local, fresh)

    def mend(self, labels: Labels, way: int) -> None:
        self._kernels.launch("mend_labels", self._struct, labels, way)
