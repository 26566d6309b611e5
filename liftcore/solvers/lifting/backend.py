"""Makes the buffers of Lifting's two methods, for the device and the ranks in use."""

from __future__ import annotations

import math
from typing import Any

from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.device import Device, Hardware
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting import seam
from liftcore.solvers.lifting.buffers import LevelSets, Messages, MessageScale
from liftcore.solvers.lifting.cpu import CpuLevelSets, CpuMessages
from liftcore.solvers.lifting.cpu_layouts import CpuFootprint
from liftcore.solvers.lifting.cuda_layouts import CudaFootprint
from liftcore.solvers.lifting.cuda_level_sets import CudaLevelSets
from liftcore.solvers.lifting.cuda_messages import CudaMessages
from liftcore.solvers.lifting.pair_tables import pair_tables
from liftcore.solvers.lifting.slabs import LoneMessages, SlabLevelSets, SlabMessages


def footprint_of(hardware: Hardware) -> CpuFootprint | CudaFootprint:
    return CudaFootprint() if hardware.on_gpu else CpuFootprint(hardware)


class LiftingBackend(LabellingBackend):
    def __init__(self, device: Device, slab: Slab | None, memory: float = math.inf) -> None:
        super().__init__(device, slab, memory)
        self.footprint = footprint_of(device)
        self._seams: seam.Seams | None = None  # of the latest messages

    def messages(
        self,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[Any] | None = None,
        inherited_factor: int = 1,
    ) -> Messages:
        """Load `problem`. Messages start as `inherited`, which is emptied to free them early."""
        if self.slab is None or problem.slab is None:
            own = self._own_messages(problem, 0, scale, inherited, inherited_factor)
            return own if self.slab is None else LoneMessages(self, own)
        lean, resumed = seam.lean_problem(problem), bool(inherited)
        own = self._own_messages(lean, self.slab.own.start, scale, inherited, inherited_factor)
        narrower, self._seams = self._seams, seam.Seams(self.slab, lean, own)
        if resumed and narrower is not None:
            self._seams.inherit(narrower, inherited_factor)
        return SlabMessages(self, own, self._seams)

    def _own_messages(
        self,
        problem: LabelProblem,
        first_row: int,
        scale: MessageScale,
        inherited: list[Any] | None,
        factor: int,
    ) -> seam.OpenMessages:
        if isinstance(self.device, Cpu):
            return CpuMessages(self.device, problem, scale, inherited, factor)
        assert isinstance(self.device, Cuda)
        struct, pairs = (
            self.struct(problem, first_row),
            pair_tables(problem, scale) if problem.tabulated else None,
        )
        return CudaMessages(self.device, struct, scale, pairs, inherited, factor)

    def forget_messages(self) -> None:
        """The seams would keep the latest ones alive."""
        self._seams = None

    def level_sets(self, problem: LabelProblem, unit: float, real_bytes: int) -> LevelSets:
        own: LevelSets
        if isinstance(self.device, Cpu):
            own = CpuLevelSets(self.device, problem, unit, real_bytes)
        else:
            assert isinstance(self.device, Cuda)
            own = CudaLevelSets(self.device, self.struct(problem), problem.values, unit, real_bytes)
        return own if self.slab is None else SlabLevelSets(self, own)
