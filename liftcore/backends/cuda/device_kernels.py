"""The base of each solver's kernels on a GPU: see backends.arenas.Kernels."""

from __future__ import annotations

from liftcore.backends import arenas
from liftcore.backends.cuda.gpu import Gpu
from liftcore.backends.cuda.layouts import WARP
from liftcore.backends.cuda.memory import Arena


class DeviceKernels:
    lanes = WARP

    def __init__(self, gpu: Gpu) -> None:
        self.arena: arenas.Arena = Arena(gpu)
        self.device, self._gpu = gpu.name, gpu

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self._gpu.require_memory(needed, what, advice)
