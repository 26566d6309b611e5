"""A first-order relaxation's buffers on the GPU: see backends.lifting.Cells and cell_passes.cuh."""

from __future__ import annotations

import copy
import math

import numpy as np

from liftcore.runtime import structs
from liftcore.runtime.buffers import Buffer, Constants
from liftcore.runtime.cuda.kernels import Argument, load_kernels
from liftcore.runtime.cuda.memory import Arena, DeviceArray
from liftcore.solvers.labelling.relaxed_problem import CellProblem, CellSums, CostKind, fill_reach
from liftcore.solvers.labelling.shared_grid import Zone
from liftcore.solvers.lifting.cuda_layouts import PATCH_ROWS, WARP, cell_variant
from liftcore.solvers.sublabel.hulls import build_hulls


class CellBuffers:
    def __init__(
        self,
        arena: Arena,
        problem: structs.Problem,
        source: CellProblem,
        real_bytes: int,
        threads: int,
    ) -> None:
        self.source, self.real_bytes, self._problem = source, real_bytes, problem
        self.layout = layout = source.layout(WARP)
        self._kernels = load_kernels(arena.gpu, cell_variant(source.model, layout.axes, real_bytes))
        self._arena, real = arena, f"f{real_bytes}"
        self._keep = Constants(arena)
        hulls = source.samples and build_hulls(
            source, layout, real_bytes, threads, self._keep, arena.gpu.require_memory
        )
        self.data = arena.zeros(math.prod(layout.shape), real)
        self._cells = structs.Cells(
            real_bytes=real_bytes,
            isotropic=source.problem.isotropic,
            shared_rows=source.problem.uniform,
            slots=layout.slots,
            levels=layout.levels,
            data=self.data.pointer,
            reach=self._keep(fill_reach(source, layout, lambda count: np.zeros(count, real))),
            steps=self._keep(source.steps),
            ends=self._keep(source.ends),
            hulls=None if hulls is None else self._keep(hulls),
            unit=source.unit,
            ceiling=source.ceiling,
            slope_unit=source.slope_unit,
        )
        self._blocks = layout.tiles * math.ceil(layout.rows / PATCH_ROWS)
        self._parts = arena.empty((self._blocks, len(CellSums._fields)), np.float64)
        self._total = arena.empty(len(CellSums._fields), np.float64)

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        threads = self._blocks * WARP * PATCH_ROWS
        self._kernels.launch(kernel, threads, self._problem, self._cells, *arguments)

    def _summed(self) -> CellSums:
        self._kernels.launch("finish_cells", 1, self._parts, self._blocks, self._total)
        return CellSums(*self._total.download().tolist())

    def start(self, answer: DeviceArray) -> None:
        self._launch("load_cells", answer)

    def resume(self, narrower: CellBuffers) -> None:
        data = self.data
        self._kernels.launch("widen_cells", data.size, narrower.data, data, data.size)
        self._launch("load_cells", None)

    def run(
        self,
        iterations: int,
        parts: int,
        balance: float,
        relaxation: float,
        zone: Zone = Zone.EVERYWHERE,
    ) -> None:
        self._problem.own.zone = zone
        for iteration in range(iterations):
            self._problem.own.pair, last = iteration, iteration + 1 == iterations
            for part in range(parts):
                for kernel in "step_columns", "step_flows":
                    self._launch(kernel, balance, 1.0 if last else relaxation, part, parts)

    def shared(self) -> list[Buffer]:
        return [self.data]

    def twin(self) -> CellBuffers:
        twin = copy.copy(self)
        twin.data = self._arena.zeros(self.data.size, self.data.dtype)
        twin._cells = structs.Cells.from_buffer_copy(self._cells)
        twin._cells.data = twin.data.pointer
        return twin

    def blend(self, latest: CellBuffers, kept: float) -> None:
        data = self.data
        self._kernels.launch("blend_cells", data.size, latest.data, data, data.size, kept)

    def certify(self) -> CellSums:
        self._launch("settle_cells")
        self._launch("certify_cells", self._parts)
        return self._summed()

    def round(self, threshold: float, answer: DeviceArray) -> None:
        self._launch("round_cells", threshold, answer)

    def value_energy(self, kind: CostKind, candidate: DeviceArray, known: DeviceArray) -> float:
        for variation in 0, 1:
            self._launch("sum_values", int(kind), candidate, known, variation, self._parts)
        return self._summed().relaxed
