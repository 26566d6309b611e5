"""Row grids on the CPU: see backends.rows.RowKernels."""

from __future__ import annotations

from typing import Any

from liftcore.backends import machine
from liftcore.backends.arenas import Arena, HostArena
from liftcore.backends.cpu import load_kernels
from liftcore.backends.rows import Pass, RowGrid


class CpuRows:
    device = "cpu"
    require_memory = staticmethod(machine.require_memory)

    def __init__(self, threads: int) -> None:
        self.arena: Arena = HostArena()
        self._threads, self._kernels = threads, load_kernels()
        self.lanes: int = self._kernels.LANES

    def prepare(self, grid: RowGrid) -> int:
        return int(grid.shape[1] * grid.shape[2])

    def run(self, problem: Any, which: Pass, count: int = 1) -> None:
        self._kernels.run_rows(problem, which.number, count, self._threads)
