"""Makes the buffers of Lifting's two methods, for the device and the ranks in use."""

from __future__ import annotations

import math
from typing import Any, cast

from liftcore.runtime.arguments import Struct
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.device import Device, Hardware
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting import coarse_start, seam
from liftcore.solvers.lifting.buffers import LevelSets, Messages, MessageScale, momentum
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
        depth: int = 0,
    ) -> CpuMessages | CudaMessages:
        struct, coarse = self.struct(problem, first_row), None
        if not inherited and coarse_start.applies(problem, scale):
            coarse = self._coarse_messages(problem, struct, scale, depth)
        messages: Any
        if isinstance(self.device, Cpu):
            messages = CpuMessages(self.device, problem, scale, inherited, factor)
        else:
            assert isinstance(self.device, Cuda)
            pairs = pair_tables(problem, scale) if problem.tabulated else None
            messages = CudaMessages(self.device, struct, scale, pairs, inherited, factor)
        if coarse is not None:
            messages.start_from(coarse)
        return cast(CpuMessages | CudaMessages, messages)

    def _coarse_messages(
        self, problem: LabelProblem, struct: Struct, scale: MessageScale, depth: int
    ) -> CpuMessages | CudaMessages:
        backend = LiftingBackend(self.device, None)  # whose uploads go with it
        coarse, coarse_scale = coarse_start.halved(self.device, problem, struct, scale)
        assert coarse.least is not None
        backend.scan_costs(coarse, coarse.least)
        messages = backend._own_messages(coarse, 0, coarse_scale, None, 1, depth + 1)
        messages.run(list(map(momentum, range(coarse_start.ITERATIONS[depth > 0]))), None)
        messages.keep_only_current()
        return messages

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
