"""Row grids on a GPU: see backends.rows.RowKernels."""

from __future__ import annotations

from typing import Any

from liftcore.core.rows import Pass, RowGrid
from liftcore.runtime import buffers as arenas
from liftcore.runtime.cuda.device import DeviceKernels
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import load_kernels
from liftcore.runtime.cuda.sources import Variant
from liftcore.solvers.lifting.cuda_layouts import WARP, striding_warps
from liftcore.solvers.manifold_tv.buffers import Manifold
from liftcore.solvers.multigrid.level import MultigridLevel


def manifold_variant(axes: int, real_bytes: int, order: int) -> Variant:
    macros = ("AXES", axes), ("REAL_BYTES", real_bytes), ("ORDER", order)
    return Variant("manifold_tv/manifold.cu", macros)


def curvature_variant(axes: int) -> Variant:
    return Variant("mean_curvature/curvature.cu", (("AXES", axes), ("REAL_BYTES", 4)))


def multigrid_variant(axes: int) -> Variant:
    return Variant("multigrid/multigrid.cu", (("AXES", axes), ("REAL_BYTES", 8)))


def _variant(problem: Any) -> Variant:
    grid = problem.grid
    if isinstance(problem, Manifold):
        return manifold_variant(grid.axes, grid.real_bytes, 1 + problem.second_order)
    return (multigrid_variant if isinstance(problem, MultigridLevel) else curvature_variant)(
        grid.axes
    )


def _warps(grid: RowGrid) -> int:
    runs = grid.shape[1] * grid.shape[2] * -(-grid.shape[0] // WARP)
    return striding_warps(runs, 8 * WARP * grid.scratch_size + 1)


class CudaRows(DeviceKernels):
    def __init__(self, gpu: Gpu) -> None:
        super().__init__(gpu)
        self._scratch: list[arenas.Buffer] = []

    def prepare(self, grid: RowGrid) -> int:
        self._scratch.append(self.arena.zeros(_warps(grid) * WARP * grid.scratch_size, "f8"))
        grid.scratch = self._scratch[-1].pointer
        return _warps(grid)

    def run(self, problem: Any, which: Pass, count: int = 1) -> None:
        kernels, threads = load_kernels(self._gpu, _variant(problem)), WARP * _warps(problem.grid)
        for iteration in range(count):
            for name in which.kernels:
                kernels.launch(name, threads, problem, iteration)
