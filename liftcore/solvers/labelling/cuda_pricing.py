"""The energy and the fusion of labellings on a GPU: see csrc/labelling/labelling.cu."""

from __future__ import annotations

import numpy as np

from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.incumbent import Priced, Pricing
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling

Fusion = struct_type("labelling/labelling.cu", "Fusion")
Regions = struct_type("labelling/regions.cuh", "Regions")

ENERGY_BLOCK, MOST_ENERGY_BLOCKS = 256, 1024
MENDING_ROUNDS_PER_TRANSFER = 8


def region_buffers(pixels: int) -> BufferList:
    return BufferList(parent=(pixels, "i8"), change=(pixels, "i8"), hopeless=(pixels, "u1"))


class CudaPricing(Pricing):
    def __init__(self, device: Device, problem: Struct, isotropic: bool) -> None:
        self.device, self.hard = device, problem.penalty == Penalty.LIPSCHITZ
        self._problem, self._isotropic = problem, int(isotropic)
        self._kernels = device.kernels("labelling/labelling", AXES=problem.axes)
        self._pixels = pixels = int(np.prod(problem.shape))
        self._regions = region_buffers(pixels).allocate(device)
        self._parts = device.zeros(min(-(-pixels // ENERGY_BLOCK), MOST_ENERGY_BLOCKS), "f8")
        self._total, self._counts = device.zeros((), "f8"), device.zeros(2, "i8")

    def energy(self, priced: Priced) -> float:
        arguments = self._problem, priced[0], self._parts, self._isotropic
        self._kernels.launch("sum_energy", *arguments, threads=self._parts.size * ENERGY_BLOCK)
        self._kernels.launch("finish_energy", self._parts, self._parts.size, self._total)
        return float(on_host(self._total))

    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> None:
        fusion = Fusion(
            labelling=priced[0],
            candidate=candidate,
            regions=Regions(**self._regions, energy=energy),
            isotropic=self._isotropic,
        )
        for fusion.upwards in (1, 0) if energy else ():
            for kernel in "start_regions", "join_regions", "weigh_regions", "accept_regions":
                self._kernels.launch(kernel, self._problem, fusion, threads=self._pixels)

    def mend(self, labels: Labelling, by: int) -> bool:
        pair, counts = (labels, self._regions["parent"].view(np.int32)), self._counts
        while True:
            for source, target in [pair, pair[::-1]] * (MENDING_ROUNDS_PER_TRANSFER // 2):
                counts[:] = 0
                arguments = self._problem, source, target, counts, self._isotropic, by
                self._kernels.launch("mend_labels", *arguments, threads=self._pixels)
            moved, stuck = on_host(counts)
            if stuck or not moved:
                return not stuck
