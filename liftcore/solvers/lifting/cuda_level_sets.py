"""The primal-dual method on the GPU: see backends.lifting.Surfaces and csrc/lifting/level_sets.cu."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import structs
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cuda.kernels import Argument, load_kernels
from liftcore.runtime.cuda.memory import Arena, DeviceArray
from liftcore.solvers.labelling.problem import SurfaceTotals
from liftcore.solvers.lifting.cuda_layouts import SURFACE_LANES, PatchLayout, surface_variant
from liftcore.solvers.lifting.cuda_messages import MessageBuffers

# The doubles in SurfaceSums.
SUMS = 7


class SurfaceBuffers:
    def __init__(
        self,
        arena: Arena,
        problem: structs.Problem,
        values: NDArray[np.float64],
        unit: float,
        real_bytes: int,
    ) -> None:
        self.unit, self.real_bytes, self._problem = unit, real_bytes, problem
        self._layout = layout = PatchLayout.of(problem.shape[: problem.axes], problem.labels)
        self._kernels = load_kernels(arena.gpu, surface_variant(problem.axes, real_bytes))
        real = f"f{real_bytes}"
        # An iteration reads the first of each pair and writes the second; then they change places.
        self._cells = arena.zeros(layout.cells, real), arena.empty(layout.cells, real)
        self._windows = arena.empty(2 * layout.tiles, "i4"), arena.empty(2 * layout.tiles, "i4")
        self._stacks = arena.empty(layout.stacks, real)
        self._parts = arena.empty(SUMS * layout.blocks, np.float64)
        self._totals = arena.empty(len(SurfaceTotals._fields), np.float64)
        steps = np.diff(values, prepend=values[0])
        self._widest_step = float(steps.max())
        self._steps = arena.upload(steps / self._widest_step)
        self._placed = arena.empty(2 * len(values), real)
        self._kernels.launch("load_labels", 1, self._steps, len(values), self._placed)

    def _launch(self, kernel: str, *arguments: Argument, threads: int | None = None) -> None:
        pointers = self._cells[0].pointer, self._windows[0].pointer
        surfaces = structs.Surfaces(
            SURFACE_LANES, self.real_bytes, self.unit, self._widest_step, *pointers
        )
        threads = threads or self._layout.blocks * self._kernels.block_size(kernel)
        self._kernels.launch(kernel, threads, self._problem, surfaces, *arguments)

    def start(self, labelling: DeviceArray, messages: MessageBuffers | None) -> None:
        self._launch("load_surfaces", labelling, None, threads=self._layout.tiles * SURFACE_LANES)
        if messages is not None:
            self._launch("load_flows", messages.stripes(), self._steps)
        self._cells[1].copy_from(self._cells[0])

    def resume(self, narrower: SurfaceBuffers) -> None:
        threads = self._layout.tiles * SURFACE_LANES
        self._launch("load_surfaces", None, narrower._cells[0], threads=threads)
        self._windows[0].copy_from(narrower._windows[0])
        self._cells[1].copy_from(self._cells[0])

    def run(self, iterations: int, balance: float) -> None:
        for left in reversed(range(iterations)):
            last = int(left == 0)
            self._launch("step_surfaces", *self._cells, self._placed, self._stacks, balance, last)
            self._cells = self._cells[::-1]
        self._launch("copy_windows", *self._cells)

    def shared(self) -> list[Buffer]:
        return [*self._cells, self._windows[0]]

    def certify(self, threshold: float, margin: float, labelling: DeviceArray) -> SurfaceTotals:
        outputs = labelling, self._windows[1], self._parts
        self._launch("certify_surfaces", self._steps, threshold, margin, *outputs)
        self._windows = self._windows[::-1]
        self._launch(
            "finish_certificate", self._parts, self._layout.blocks, self._totals, threads=1
        )
        return SurfaceTotals(*self._totals.download().tolist())
