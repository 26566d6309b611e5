"""The incumbent on a GPU: see incumbent.Incumbent and csrc/labelling/labelling.cu."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.device import Cuda

Fusion = struct_type("labelling/labelling.cu", "Fusion")
Regions = struct_type("labelling/regions.cuh", "Regions")

MOST_ENERGY_BLOCKS = 1024
MENDING_ROUNDS_PER_TRANSFER = 8


def new_regions(device: Cuda, pixels: int) -> dict[str, DeviceArray]:
    kinds = {"parent": "i8", "change": "i8", "hopeless": "u1"}
    return {name: device.empty(pixels, kind) for name, kind in kinds.items()}


class CudaIncumbent:
    def __init__(
        self, device: Cuda, problem: Struct, isotropic: bool, cheapest: DeviceArray
    ) -> None:
        self.labelling = cheapest
        self._problem, self._isotropic = problem, int(isotropic)
        self._kernels = device.kernels("labelling/labelling", AXES=problem.axes)
        self._regions = new_regions(device, cheapest.size)
        blocks = math.ceil(cheapest.size / self._kernels.block_size("sum_energy"))
        self._parts = device.empty(min(blocks, MOST_ENERGY_BLOCKS), np.float64)
        self._total = device.empty((), np.float64)
        self._counts = device.empty(2, np.int64)
        self._energy: float | None = None

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = self._energy_of(self.labelling)
        return self._energy

    def _energy_of(self, labelling: DeviceArray) -> float:
        kernels, parts = self._kernels, self._parts
        threads = parts.size * kernels.block_size("sum_energy")
        arguments = self._problem, labelling, parts, self._isotropic
        kernels.launch("sum_energy", *arguments, threads=threads)
        kernels.launch("finish_energy", parts, parts.size, self._total)
        return float(self._total.download())

    def indices(self) -> NDArray[np.int32]:
        return self.labelling.download()

    def offer(self, candidate: DeviceArray) -> None:
        energy = self.energy
        if energy == 0:
            return
        self._energy = None  # so that an interrupt leaves no stale figure
        fusion = Fusion(
            labelling=self.labelling,
            candidate=candidate,
            regions=Regions(**self._regions, energy=energy),
            isotropic=self._isotropic,
        )
        for upwards in 1, 0:
            fusion.upwards = upwards
            for kernel in "start_regions", "join_regions", "weigh_regions", "accept_regions":
                self._kernels.launch(kernel, self._problem, fusion, threads=candidate.size)

    def offer_whole(self, candidate: DeviceArray) -> None:
        energy = self._energy_of(candidate)
        if energy < self.energy:
            self._energy = None
            self.labelling[:] = candidate
            self._energy = energy

    def mend(self, candidate: DeviceArray, by: int) -> bool:
        spare, counts = self._regions["parent"].view(np.int32), self._counts
        while True:
            for source, target in [(candidate, spare), (spare, candidate)] * (
                MENDING_ROUNDS_PER_TRANSFER // 2
            ):
                counts[:] = 0
                arguments = self._problem, source, target, counts, self._isotropic, by
                self._kernels.launch("mend_labels", *arguments, threads=candidate.size)
            moved, stuck = counts.download()
            if stuck or not moved:
                return not stuck
