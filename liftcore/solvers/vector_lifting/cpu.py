"""Vector-valued lifting on the CPU, and the incumbent that a solve on a GPU keeps there too."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Constants, HostArena, HostKernels
from liftcore.runtime.cpu import aligned_zeros, load_kernels, scalar_kernels
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels, MatchCost
from liftcore.solvers.vector_lifting.structs import Pass, VectorProblem, VectorState, VectorStep


class CpuVectorKernels(HostKernels):
    def prepare(self, problem: VectorProblem, state: VectorState) -> int:
        state.period = 3  # any above 2 puts no pixel at an end
        return int(problem.pixels // problem.shape[0])

    def run(
        self, problem: VectorProblem, state: VectorState, step: VectorStep, which: Pass, count: int
    ) -> None:
        self._kernels.vector_pass(problem, state, step, which, count, self._threads)


def tabulate(cost: MatchCost, pixels: range, threads: int) -> NDArray[np.uint8]:
    """Return the costs (pixel, cell) of some pixels."""
    keep, cells = Constants(HostArena()), cost.shape[2] * cost.shape[3]
    table = aligned_zeros(len(pixels) * cells, np.uint8).reshape(-1, cells)
    load_kernels().match_table(cost.struct(keep), pixels.start, table, threads)
    return table


class Energies:
    """See csrc/vector_lifting/incumbent.hpp. All arrays are changed in place."""

    def __init__(self, problem: ChannelProblem, threads: int) -> None:
        self._constants, self._threads = Constants(HostArena()), threads
        self._struct, self._kernels = problem.energy_struct(self._constants), scalar_kernels()

    def local(self, labels: Labels) -> NDArray[np.float64]:
        energies = np.empty(len(labels))
        self._kernels.vector_energies(self._struct, labels, energies, self._threads)
        return energies

    def fuse(
        self, labels: Labels, local: NDArray[np.float64], fresh: NDArray[np.uint8], other: Labels
    ) -> None:
        self._kernels.vector_fuse(self._struct, labels, local, other, fresh, self._threads)

    def polish(self, labels: Labels, local: NDArray[np.float64], fresh: NDArray[np.uint8]) -> None:
        self._kernels.vector_polish(self._struct, labels, local, fresh, self._threads)

    def mend(self, labels: Labels, way: int) -> None:
        self._kernels.vector_mend(self._struct, labels, way)
