"""Row grids on the CPU: see backends.rows.RowKernels."""

from __future__ import annotations

from typing import Any

from liftcore.backends.arenas import HostKernels
from liftcore.backends.rows import Pass, RowGrid


class CpuRows(HostKernels):
    def prepare(self, grid: RowGrid) -> int:
        return int(grid.shape[1] * grid.shape[2])

    def run(self, problem: Any, which: Pass, count: int = 1) -> None:
        self._kernels.run_rows(problem, which.number, count, self._threads)
