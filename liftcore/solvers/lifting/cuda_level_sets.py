"""PDHG for isotropic TV on a GPU: see csrc/lifting/level_sets.cu."""

from __future__ import annotations

import numpy as np

from liftcore.runtime.arguments import Argument, Struct
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.cuda_layouts import PATCH_THREADS
from liftcore.solvers.lifting.level_sets import LevelSets


class CudaLevelSets(LevelSets):
    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, unit: float, real_bytes: int
    ) -> None:
        super().__init__(backend, problem, unit, real_bytes)
        axes, values = len(problem.axes), problem.values
        if axes == 2 and self.layout.cells // problem.lengths[1] >= 2**30:  # see Offset
            raise MemoryError("a row of the grid has too many cells for a GPU: use device='cpu'")
        self._kernels = backend.device.kernels(
            "lifting/level_sets", AXES=axes, REAL_BYTES=real_bytes
        )
        self._steps = self.buffers["steps"]
        self._steps[:] = np.diff(values, prepend=values[0]) / self._widest_step
        self._kernels.launch("load_labels", self._steps, len(values), self.buffers["labels"])

    def _launch(self, kernel: str, *arguments: Argument, threads: int | None = None) -> None:
        threads = threads or self.layout.blocks * PATCH_THREADS
        self._kernels.launch(kernel, self._problem, self._struct(), *arguments, threads=threads)

    def _load(self, *sources: Argument) -> None:
        self._launch("load_level_sets", *sources, threads=self.layout.tiles * self.layout.lanes)

    def _start(self, labelling: Labelling, messages: Struct | None) -> None:
        self._load(labelling, None)
        if messages is not None:
            self._launch("load_duals", messages, self._steps)
        self.cells[1][:] = self.cells[0]

    def _resume(self, narrower: LevelSets) -> None:
        self._load(None, narrower.cells[0])
        self.windows[0][:], self.cells[1][:] = narrower.windows[0], self.cells[0]

    def _step(self, iterations: int, step_ratio: float) -> None:
        constants = self.buffers["labels"], self.buffers["stacks"], step_ratio
        for left in reversed(range(iterations)):
            self._launch("step_level_sets", *self.cells, *constants, int(left == 0))
            self.cells = self.cells[::-1]
        self._launch("copy_windows", *self.cells)

    def _certify(self, threshold: float, margin: float, labelling: Labelling) -> list[float]:
        parts, totals = self.buffers["parts"], self.buffers["totals"]
        outputs = labelling, self.windows[1], parts
        self._launch("certify_level_sets", self._steps, threshold, margin, *outputs)
        self.windows = self.windows[::-1]
        self._launch("finish_certificate", parts, self.layout.blocks, totals, threads=1)
        return list(totals.download().tolist())
