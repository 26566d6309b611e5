"""A first-order relaxation's buffers on the CPU: see backends.lifting.Cells."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine
from liftcore.runtime.buffers import Buffer, Constants, HostArena, HostBuffer
from liftcore.runtime.cpu import aligned_zeros, load_kernels
from liftcore.solvers.labelling.relaxed_problem import CellProblem, CellSums, CostKind, fill_reach
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.sublabel.hulls import build_hulls


class CellBuffers:
    def __init__(self, source: CellProblem, real_bytes: int, threads: int) -> None:
        self._kernels, self._threads = load_kernels(), threads
        self.source, self.real_bytes, self.steps = source, real_bytes, source.steps
        self.layout = layout = source.layout(self._kernels.LANES)
        real = f"f{real_bytes}"
        self.reach = fill_reach(source, layout, lambda count: aligned_zeros(count, real))
        self._keep = Constants(HostArena())
        self.hulls = source.samples and build_hulls(
            source, layout, real_bytes, threads, self._keep, machine.require_memory
        )
        self.data = aligned_zeros(math.prod(layout.shape), real)

    def _call(self) -> Any:
        return self._kernels.CellCall(self._threads, self)

    def start(self, answer: NDArray[Any]) -> None:
        self._call().load(answer)

    def resume(self, narrower: CellBuffers) -> None:
        self.data[:] = narrower.data
        self._call().load(None)

    def run(
        self,
        iterations: int,
        parts: int,
        balance: float,
        relaxation: float,
        zone: Zone = Zone.EVERYWHERE,
    ) -> None:
        own = self.source.problem.own_rows(zone)
        self._call().step(iterations, parts, balance, relaxation, own)

    def shared(self) -> list[Buffer]:
        return [HostBuffer(self.data)]

    def twin(self) -> CellBuffers:
        twin = copy.copy(self)
        twin.data = aligned_zeros(self.data.size, self.data.dtype)
        return twin

    def blend(self, latest: CellBuffers, kept: float) -> None:
        self._call().blend(latest.data, kept)

    def certify(self) -> CellSums:
        return CellSums(*self._call().certify())

    def round(self, threshold: float, answer: NDArray[Any]) -> None:
        self._call().round(threshold, answer)

    def value_energy(
        self, kind: CostKind, candidate: NDArray[np.float64], known: NDArray[np.float64]
    ) -> float:
        return float(self._call().value_energy(kind, candidate, known))
