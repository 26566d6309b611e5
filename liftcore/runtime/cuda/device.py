"""The base of each solver's kernels on a GPU: see backends.arenas.Kernels."""

from __future__ import annotations

from liftcore.runtime import buffers as arenas
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.memory import Arena
from liftcore.solvers.lifting.cuda_layouts import WARP


class DeviceKernels:
    lanes = WARP

    def __init__(self, gpu: Gpu) -> None:
        self.arena: arenas.Arena = Arena(gpu)
        self.device, self._gpu = gpu.name, gpu

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self._gpu.require_memory(needed, what, advice)
