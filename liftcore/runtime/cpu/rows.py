"""Row grids on the CPU: see backends.rows.RowKernels."""

from __future__ import annotations

from typing import Any

from liftcore.core.rows import Pass, RowGrid
from liftcore.runtime.buffers import HostKernels


class CpuRows(HostKernels):
    def prepare(self, grid: RowGrid) -> int:
        return int(grid.shape[1] * grid.shape[2])

    def run(self, problem: Any, which: Pass, count: int = 1) -> None:
        self._kernels.run_rows(problem, which.number, count, self._threads)
