"""The best labelling with several channels on a GPU: see csrc/vector_lifting/incumbent.cu."""

from __future__ import annotations

from typing import Any, cast

from liftcore.runtime.arguments import Argument, Struct, struct_type
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.device import Cuda
from liftcore.solvers.labelling.cuda_incumbent import (
    MENDING_ROUNDS_PER_TRANSFER,
    Regions,
    new_regions,
)
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.vector_lifting.incumbent import Labelling
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels

UNIT = "vector_lifting/incumbent"
VectorLabelling = struct_type(f"{UNIT}.cu", "VectorLabelling")
VectorFusion = struct_type(f"{UNIT}.cu", "VectorFusion")

BLOCK, MOST_THREADS = 128, 2**17


def _scratch_shape(pixels: int, channels: int) -> tuple[int, int]:
    """See Energies::scratch_size."""
    return min(pixels + -pixels % BLOCK, MOST_THREADS), 7 * channels + 24


def incumbent_bytes(pixels: int, channels: int) -> int:
    threads, each = _scratch_shape(pixels, channels)
    return 8 * threads * each + (35 + 9 * channels) * pixels


class CudaVectorIncumbent:
    """Goes on from `start`. `shared` is the problem's struct, whose costs are on the device."""

    def __init__(
        self, device: Cuda, problem: ChannelProblem, shared: Struct, start: Labelling
    ) -> None:
        self._device, self._kernels = device, device.kernels(UNIT)
        self._struct, self._way = problem.energy_struct(device, shared), 1
        self._labels, self._local, fresh = (device.upload(cast(Any, part)) for part in start)
        self._scratch = device.empty(_scratch_shape(*start.labels.shape), "f8")
        self._best = VectorLabelling(
            labels=self._labels, local=self._local, fresh=fresh, scratch=self._scratch
        )
        self._regions, self._candidate = (
            new_regions(device, problem.pixels),
            device.copy_of(self._labels),
        )
        self._offered, self._changed = (device.empty(problem.pixels, kind) for kind in ("f8", "u1"))
        hard = problem.penalty is Penalty.LIPSCHITZ
        self._marks = device.empty(start.labels.size, "u1") if hard else None
        self._energy: float | None = float(start.local.sum())

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = float(self._device.view(self._local).sum())
        return self._energy

    @property
    def labels(self) -> Labels:
        return self._device.view(self._labels)

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._kernels.launch(kernel, self._struct, *arguments, threads=self._scratch.shape[0])

    def _mend(self, marks: DeviceArray) -> None:
        self._way = -self._way
        while True:
            for _ in range(MENDING_ROUNDS_PER_TRANSFER):
                marks[:] = 0
                for kernel in "mark_movers", "move_marked":
                    self._launch(kernel, self._candidate, self._scratch, marks, self._way)
            if not self._device.view(marks).max():
                return

    def offer(self, candidate: Labels, polish: bool) -> None:
        """Each launch leaves the labels and their energies in step."""
        if not (energy := self.energy):
            return
        self._device.view(self._candidate)[...] = candidate
        if self._marks is not None:
            self._mend(self._marks)
        fusion = VectorFusion(
            regions=Regions(**self._regions, energy=energy),
            candidate=self._candidate,
            offered=self._offered,
            changed=self._changed,
        )
        self._energy = None
        for kernel in "price_offer", "join_offer", "weigh_offer", "accept_offer":
            self._launch(kernel, self._best, fusion)
        for colour in range(4 * polish):
            self._launch("polish_colour", self._best, colour)
