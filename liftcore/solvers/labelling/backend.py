"""The lifting solvers' back end on a GPU: see backends.lifting.LiftingBackend."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import structs
from liftcore.runtime.cuda.foreign import ForeignArray, on_host
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import load_kernels
from liftcore.runtime.cuda.memory import Arena, DeviceArray
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.iterates import CellBuffers
from liftcore.solvers.labelling.problem import LabelProblem, MessageScale
from liftcore.solvers.labelling.relaxed_problem import CellProblem
from liftcore.solvers.lifting.cuda_layouts import CudaFootprint, labelling_variant
from liftcore.solvers.lifting.cuda_level_sets import SurfaceBuffers
from liftcore.solvers.lifting.cuda_messages import MessageBuffers
from liftcore.solvers.lifting.pair_tables import pair_tables

# CostType in problem.hpp.
COST_TYPES = [np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.uint16)]

Volume = NDArray[Any] | ForeignArray


class CudaLifting(CudaFootprint):
    def __init__(self, gpu: Gpu, threads: int) -> None:
        self._threads = threads  # for what the host prepares
        self.device, self._gpu, self._arena = gpu.name, gpu, Arena(gpu)
        # By id; holding the host array keeps that unique. Variants of a problem share most arrays.
        self._twins: dict[int, tuple[NDArray[Any], DeviceArray]] = {}

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self._gpu.require_memory(needed, what, advice)

    def reads_in_place(self, volume: Volume, dtype: np.dtype[Any]) -> bool:
        if not isinstance(volume, ForeignArray):
            return False
        return volume.dtype == dtype and volume.packed and volume.device == self._gpu.index

    def place_cost(self, volume: Volume, dtype: np.dtype[Any], borrow: bool) -> DeviceArray:
        if isinstance(volume, ForeignArray) and self.reads_in_place(volume, dtype):
            return volume.in_place() if borrow else self._arena.copy_of(volume.in_place())
        return self._arena.upload_as(on_host(volume), dtype)

    def _pointer_to(self, host: NDArray[Any] | None) -> int | None:
        if host is None:
            return None
        if id(host) not in self._twins:
            self._twins[id(host)] = host, self._arena.upload(host)
        return self._twins[id(host)][1].pointer

    def _struct_of(self, problem: LabelProblem) -> structs.Problem:
        return structs.Problem(
            axes=len(problem.axes),
            shape=(*problem.lengths, 1, 1)[:3],
            stride=tuple(axis.stride for axis in problem.axes),
            labels=len(problem.values),
            values=self._pointer_to(problem.values),
            cost=problem.cost.pointer,
            cost_type=COST_TYPES.index(problem.cost.dtype),
            least=self._pointer_to(problem.least),
            mask=self._pointer_to(problem.mask),
            weight=tuple(self._pointer_to(axis.weight) for axis in problem.axes),
            weight_stride=tuple(int(axis.weight.ndim > 0) for axis in problem.axes),
            inverse_spacing=tuple(1 / axis.spacing for axis in problem.axes),
            penalty=problem.penalty,
            epsilon=problem.epsilon,
            own=problem.own_rows(),
        )

    def _scan(
        self, problem: LabelProblem, least: DeviceArray | None, cheapest: DeviceArray | None
    ) -> int:
        fingerprint = self._arena.zeros((), np.int64)
        load_kernels(self._gpu, labelling_variant(len(problem.axes))).launch(
            "scan_cost", problem.pixels, self._struct_of(problem), least, cheapest, fingerprint
        )
        return int(fingerprint.download())

    def first_look(
        self, problem: LabelProblem, least: NDArray[np.float64]
    ) -> tuple[DeviceArray, int]:
        found, cheapest = self._arena.zeros(problem.pixels, np.float64), self.new_labelling(problem)
        if problem.least is least:
            self._twins[id(least)] = least, found
        fingerprint = self._scan(problem, found, cheapest)
        least[:] = found.download()
        return cheapest, fingerprint

    def incumbent(self, problem: LabelProblem, cheapest: DeviceArray) -> Incumbent:
        return Incumbent(self._arena, self._struct_of(problem), problem.isotropic, cheapest)

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        return self._arena.upload(array)

    def download(self, array: DeviceArray) -> NDArray[Any]:
        return array.download()

    def fingerprint(self, problem: LabelProblem) -> int:
        self._gpu.synchronize()  # the costs' owner may be writing them on a stream of its own
        return self._scan(problem, None, None)

    def new_labelling(self, problem: LabelProblem) -> DeviceArray:
        return self._arena.zeros(problem.pixels, np.int32)

    def messages(
        self,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[DeviceArray] | None = None,
        inherited_factor: int = 1,
    ) -> MessageBuffers:
        struct = self._struct_of(problem)
        pairs = pair_tables(problem, scale) if problem.convex else None
        return MessageBuffers(self._arena, struct, scale, pairs, inherited, inherited_factor)

    def surfaces(self, problem: LabelProblem, unit: float, real_bytes: int) -> SurfaceBuffers:
        struct = self._struct_of(problem)
        return SurfaceBuffers(self._arena, struct, problem.values, unit, real_bytes)

    def cells(self, source: CellProblem, real_bytes: int) -> CellBuffers:
        struct = self._struct_of(source.problem)
        return CellBuffers(self._arena, struct, source, real_bytes, self._threads)

    def close(self) -> None:
        self._arena.close()
