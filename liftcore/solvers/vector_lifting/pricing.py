"""The energy and the fusion of labellings with several channels, on either device.

A labelling is kept with each pixel's energy, and with marks where a single pixel's move may pay.
See csrc/vector_lifting/incumbent.cpp and incumbent.cu.
"""

from __future__ import annotations

import numpy as np

from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import Argument, Struct, struct_type
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cuda_pricing import (
    MENDING_ROUNDS_PER_TRANSFER,
    Regions,
    region_buffers,
)
from liftcore.solvers.labelling.incumbent import Priced, Pricing
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.vector_lifting.problem import ChannelProblem

UNIT = "vector_lifting/incumbent"
VectorLabelling = struct_type(f"{UNIT}.cu", "VectorLabelling")
VectorFusion = struct_type(f"{UNIT}.cu", "VectorFusion")

BLOCK, MOST_THREADS = 128, 2**17


class CpuVectorPricing(Pricing):
    def __init__(self, backend: LabellingBackend, problem: ChannelProblem) -> None:
        self.device, self.hard = backend.home, problem.penalty is Penalty.LIPSCHITZ
        self._problem, self._kernels = problem, self.device.kernels(UNIT)
        self._struct = problem.energy_struct(self.device.upload)

    def priced(self, labels: Labelling) -> Priced:
        local = np.empty(len(labels))
        self._kernels.launch("local_energies", self._struct, labels, local, 0, len(labels))
        return labels, local, np.ones(len(labels), np.uint8)

    def reprice_seams(self, priced: Priced) -> None:
        """The terms that reach into the halo are those of the row before each seam."""
        slab, row = self._problem.slab, self._problem.axes[-1].stride
        assert slab is not None
        for end in slab.own.start, slab.own.stop:
            pixels = max(end - 1, 0) * row, end * row
            self._kernels.launch("local_energies", self._struct, *priced[:2], *pixels)

    def energy(self, priced: Priced) -> float:
        return float(self._problem.owned(priced[1]).sum())

    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> None:
        self._kernels.launch("fuse_labels", self._struct, *priced, candidate)

    def polish(self, priced: Priced) -> None:
        self._kernels.launch("polish_labels", self._struct, *priced)

    def mend(self, labels: Labelling, by: int) -> bool:
        self._kernels.launch("mend_labels", self._struct, labels, by)
        return True  # what it cannot mend has an infinite energy, which no fusion takes


def fusion_buffers(pixels: int, channels: int) -> BufferList:
    """For the scratch, see Energies::scratch_size."""
    return BufferList(
        region_buffers(pixels),
        scratch=((min(pixels + -pixels % BLOCK, MOST_THREADS), 7 * channels + 24), "f8"),
        offered=(pixels, "f8"),
        changed=(pixels, "u1"),
        marks=(pixels * channels, "u1"),
    )


class CudaVectorPricing(Pricing):
    """Each launch leaves the labels and their energies in step."""

    def __init__(self, backend: LabellingBackend, problem: ChannelProblem) -> None:
        self.device, self.hard = backend.home, problem.penalty is Penalty.LIPSCHITZ
        self._kernels = self.device.kernels(UNIT)
        self._struct, self._pixels = problem.energy_struct(backend.uploaded), problem.pixels
        self._buffers = fusion_buffers(problem.pixels, len(problem.values)).allocate(self.device)
        self._scratch = self._buffers.pop("scratch")

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._kernels.launch(kernel, self._struct, *arguments, threads=self._scratch.shape[0])

    def _labelling(self, priced: Priced) -> Struct:
        labels, local, fresh = priced
        return VectorLabelling(labels=labels, local=local, fresh=fresh, scratch=self._scratch)

    def priced(self, labels: Labelling) -> Priced:
        priced = labels, *(self.device.zeros(self._pixels, kind) for kind in ("f8", "u1"))
        self._launch("price_labels", self._labelling(priced))
        return priced

    def energy(self, priced: Priced) -> float:
        return float(self.device.view(priced[1]).sum())

    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> None:
        own = dict(self._buffers)
        regions = Regions(**{name: own.pop(name) for name in region_buffers(0)}, energy=energy)
        del own["marks"]
        fusion = VectorFusion(regions=regions, candidate=candidate, **own)
        for kernel in ("price_offer", "join_offer", "weigh_offer", "accept_offer") * bool(energy):
            self._launch(kernel, self._labelling(priced), fusion)

    def polish(self, priced: Priced) -> None:
        for colour in range(4):
            self._launch("polish_colour", self._labelling(priced), colour)

    def mend(self, labels: Labelling, by: int) -> bool:
        marks = self._buffers["marks"]
        while True:
            for _ in range(MENDING_ROUNDS_PER_TRANSFER):
                marks[:] = 0
                for kernel in "mark_movers", "move_marked":
                    self._launch(kernel, labels, self._scratch, marks, by)
            if not self.device.view(marks).max():
                return True
