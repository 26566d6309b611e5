"""Restoration on a GPU: see backends.restoration_structs.RestorationKernels."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cuda.device import DeviceKernels
from liftcore.runtime.cuda.kernels import Argument, load_kernels
from liftcore.runtime.cuda.sources import Variant
from liftcore.solvers.lifting.cuda_layouts import WARP, striding_warps
from liftcore.solvers.primal_dual.structs import (
    Diffusion,
    DiffusionPass,
    Restoration,
    RestorationStep,
)

DIFFUSION = Variant("nonconvex/diffusion.cu")


def variant(axes: int, real_bytes: int) -> Variant:
    return Variant("primal_dual/restoration.cu", (("AXES", axes), ("REAL_BYTES", real_bytes)))


class CudaRestoration(DeviceKernels):
    def prepare(self, problem: Restoration) -> int:
        if not hasattr(self, "_scratch"):
            each = 8 * WARP * (10 * problem.channels + 32)  # see Restoration::scratch_size
            runs = problem.shape[1] * problem.shape[2] * -(-problem.shape[0] // WARP)
            self._warps = striding_warps(runs, each)
            self._scratch = self.arena.zeros(self._warps * each, "u1")
        problem.scratch = self._scratch.pointer
        return self._warps

    def _launch(self, name: str, problem: Restoration, *arguments: Argument) -> None:
        kernels = load_kernels(self._gpu, variant(problem.axes, problem.real_bytes))
        kernels.launch(name, WARP * self._warps, problem, *arguments)

    def step(self, problem: Restoration, steps: NDArray[np.float64]) -> None:
        for sizes in steps.tolist():
            self._launch("restore_primal", problem, RestorationStep(*sizes), 0)
            self._launch("restore_dual", problem, RestorationStep(*sizes))

    def propose(self, problem: Restoration, size: float) -> None:
        self._launch("restore_primal", problem, RestorationStep(size), 1)

    def certify(self, problem: Restoration) -> None:
        self._launch("restore_certify", problem)

    def diffusion_sums(self, length: int) -> int:
        return striding_warps(length // WARP, 1)

    def diffuse(self, system: Diffusion, which: DiffusionPass, factor: float) -> None:
        name, threads = f"diffusion_{which.name.lower()}", WARP * self.diffusion_sums(system.length)
        load_kernels(self._gpu, DIFFUSION).launch(name, threads, system, factor)
