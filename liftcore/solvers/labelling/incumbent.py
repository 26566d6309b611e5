"""The best labelling on the GPU: see backends.lifting.Incumbent and csrc/labelling/labelling.cu."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import structs
from liftcore.runtime.cuda.kernels import load_kernels
from liftcore.runtime.cuda.memory import Arena, DeviceArray
from liftcore.solvers.lifting.cuda_layouts import labelling_variant

MOST_ENERGY_BLOCKS = 1024
MENDING_ROUNDS_PER_TRANSFER = 8


class Incumbent:
    def __init__(
        self, arena: Arena, problem: structs.Problem, isotropic: bool, cheapest: DeviceArray
    ) -> None:
        self.labelling = cheapest
        self._problem, self._isotropic = problem, int(isotropic)
        self._kernels = load_kernels(arena.gpu, labelling_variant(problem.axes))
        # Parents, changes and flags: see Fusion.
        self._regions = [arena.empty(cheapest.size, dtype) for dtype in ("i8", "i8", "u1")]
        blocks = math.ceil(cheapest.size / self._kernels.block_size("sum_energy"))
        self._parts = arena.empty(min(blocks, MOST_ENERGY_BLOCKS), np.float64)
        self._total = arena.empty((), np.float64)
        self._arena = arena
        self._energy: float | None = None

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = self._energy_of(self.labelling)
        return self._energy

    def _energy_of(self, labelling: DeviceArray) -> float:
        kernels, parts = self._kernels, self._parts
        threads = parts.size * kernels.block_size("sum_energy")
        kernels.launch("sum_energy", threads, self._problem, labelling, parts, self._isotropic)
        kernels.launch("finish_energy", 1, parts, parts.size, self._total)
        return float(self._total.download())

    def indices(self) -> NDArray[np.int32]:
        return self.labelling.download()

    def offer(self, candidate: DeviceArray) -> None:
        energy = self.energy
        if energy == 0:
            return
        self._energy = None  # so that an interrupt leaves no stale figure
        pointers = [array.pointer for array in (self.labelling, candidate, *self._regions)]
        for upwards in 1, 0:
            fusion = structs.Fusion(*pointers, energy, upwards, self._isotropic)
            for kernel in "start_regions", "join_regions", "weigh_regions", "accept_regions":
                self._kernels.launch(kernel, candidate.size, self._problem, fusion)

    def offer_whole(self, candidate: DeviceArray) -> None:
        energy = self._energy_of(candidate)
        if energy < self.energy:
            self._energy = None
            self.labelling.copy_from(candidate)
            self._energy = energy

    def mend(self, candidate: DeviceArray, by: int) -> bool:
        spare, counts = self._regions[0], self._arena.empty(2, np.int64)
        while True:
            for source, target in [(candidate, spare), (spare, candidate)] * (
                MENDING_ROUNDS_PER_TRANSFER // 2
            ):
                counts.clear()
                arguments = source, target, counts, self._isotropic, by
                self._kernels.launch("mend_labels", candidate.size, self._problem, *arguments)
            moved, stuck = counts.download()
            if stuck or not moved:
                return not stuck
