"""PDHG for isotropic TV on a GPU: see buffers.LevelSets and csrc/lifting/level_sets.cu."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, Struct, struct_type
from liftcore.runtime.buffers import Buffer, DeviceArray
from liftcore.runtime.cuda.device import Cuda
from liftcore.solvers.lifting.buffers import LevelSetTotals
from liftcore.solvers.lifting.cuda_layouts import LEVEL_SET_LANES, PatchLayout
from liftcore.solvers.lifting.cuda_messages import CudaMessages

LevelSetsStruct = struct_type("lifting/level_set_tiles.hpp", "LevelSets")
SUMS = np.dtype(struct_type("lifting/level_set_bound.hpp", "LevelSetSums"))


class CudaLevelSets:
    lanes = LEVEL_SET_LANES

    def __init__(
        self,
        device: Cuda,
        problem: Struct,
        values: NDArray[np.float64],
        unit: float,
        real_bytes: int,
    ) -> None:
        self.unit, self.real_bytes, self._problem = unit, real_bytes, problem
        self._layout = layout = PatchLayout.of(problem.shape[: problem.axes], problem.labels)
        if problem.axes == 2 and layout.cells // problem.shape[1] >= 2**30:  # see Offset
            raise MemoryError("a row of the grid has too many cells for a GPU: use device='cpu'")
        self._kernels = device.kernels(
            "lifting/level_sets", AXES=problem.axes, REAL_BYTES=real_bytes
        )
        real = f"f{real_bytes}"
        # An iteration reads the first of each pair and writes the second; then they change places.
        self._cells = device.zeros(layout.cells, real), device.empty(layout.cells, real)
        self._windows = device.empty(2 * layout.tiles, "i4"), device.empty(2 * layout.tiles, "i4")
        self._stacks = device.empty(layout.stacks, real)
        self._parts = device.empty(layout.blocks, SUMS)
        self._totals = device.empty(len(LevelSetTotals._fields), np.float64)
        steps = np.diff(values, prepend=values[0])
        self._widest_step = float(steps.max())
        self._steps = device.upload(steps / self._widest_step)
        self._placed = device.empty(2 * len(values), real)
        self._kernels.launch("load_labels", self._steps, len(values), self._placed)

    def _launch(self, kernel: str, *arguments: Argument, threads: int | None = None) -> None:
        level_sets = LevelSetsStruct(
            lanes=LEVEL_SET_LANES,
            real_bytes=self.real_bytes,
            unit=self.unit,
            widest_step=self._widest_step,
            cells=self._cells[0],
            windows=self._windows[0],
        )
        threads = threads or self._layout.blocks * self._kernels.block_size(kernel)
        self._kernels.launch(kernel, self._problem, level_sets, *arguments, threads=threads)

    def start(self, labelling: DeviceArray, messages: CudaMessages | None) -> None:
        self._launch(
            "load_level_sets", labelling, None, threads=self._layout.tiles * LEVEL_SET_LANES
        )
        if messages is not None:
            self._launch("load_duals", messages.stripes(), self._steps)
        self._cells[1][:] = self._cells[0]

    def resume(self, narrower: CudaLevelSets) -> None:
        threads = self._layout.tiles * LEVEL_SET_LANES
        self._launch("load_level_sets", None, narrower._cells[0], threads=threads)
        self._windows[0][:] = narrower._windows[0]
        self._cells[1][:] = self._cells[0]

    def run(self, iterations: int, step_ratio: float) -> None:
        for left in reversed(range(iterations)):
            last = int(left == 0)
            self._launch(
                "step_level_sets", *self._cells, self._placed, self._stacks, step_ratio, last
            )
            self._cells = self._cells[::-1]
        self._launch("copy_windows", *self._cells)

    def shared(self) -> list[Buffer]:
        return [*self._cells, self._windows[0]]

    def certify(self, threshold: float, margin: float, labelling: DeviceArray) -> LevelSetTotals:
        outputs = labelling, self._windows[1], self._parts
        self._launch("certify_level_sets", self._steps, threshold, margin, *outputs)
        self._windows = self._windows[::-1]
        self._launch(
            "finish_certificate", self._parts, self._layout.blocks, self._totals, threads=1
        )
        return LevelSetTotals(*self._totals.download().tolist())
