"""The CPU as a device. Its kernels are built for each instruction set, and one build is chosen."""

from __future__ import annotations

import functools
import importlib.util
import json
import math
import os
import struct
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime import declarations, machine
from liftcore.runtime.arguments import Argument, Signature
from liftcore.runtime.cpu.pages import aligned_zeros as aligned_zeros
from liftcore.runtime.device import Device, Shape


@functools.cache
def _build(level: str) -> ModuleType:
    return importlib.import_module(f"{__name__}._{level}")


def runnable_levels() -> list[str]:
    """Return the instruction sets that the processor has, best first."""
    return list(_build("portable").runnable_levels())


@functools.cache
def supported_levels() -> list[str]:
    """Return those of them that are built."""
    return [name for name in runnable_levels() if importlib.util.find_spec(f"{__name__}._{name}")]


def simd_level() -> str:
    """Return the best build, or the best that is no wider than LIFTCORE_SIMD."""
    return _best_level(os.environ.get("LIFTCORE_SIMD"), *supported_levels())


@functools.cache
def _best_level(widest: str | None, *built: str) -> str:
    levels = runnable_levels()
    if (widest := widest or levels[0]) not in levels:
        raise ValueError(f"LIFTCORE_SIMD must be one of {', '.join(levels)} here, got {widest!r}")
    return next(level for level in levels[levels.index(widest) :] if level in built)


@functools.cache
def _find_kernel(build: ModuleType, unit: str, name: str) -> tuple[int, Signature, str]:
    """Return its number in the build, its signature, and the format of its arguments."""
    folder = unit.partition("/")[0] + "/"
    found = {
        own: (number, parameters)
        for number, (own, kernel, parameters) in enumerate(build.kernel_table())
        if kernel == name and own.startswith(folder)
    }
    if unit not in found and len(found) != 1:
        raise LookupError(f"csrc/{folder} has {len(found)} CPU kernels named {name}")
    number, parameters = found.get(unit) or found.popitem()[1]
    signature = Signature(name, declarations.from_json(json.loads(parameters)), on_gpu=False)
    return number, signature, "".join(signature.formats)


class CpuKernels:
    def __init__(self, build: ModuleType, unit: str, threads: int) -> None:
        self._build, self._unit, self._threads = build, unit, threads

    def launch(
        self, name: str, *arguments: Argument, threads: int = 1, shared_bytes: int = 0
    ) -> None:
        number, signature, words = _find_kernel(self._build, self._unit, name)
        self._build.call(number, struct.pack(words, *signature.values(arguments)), self._threads)


class Cpu(Device):
    name = "cpu"

    def __init__(self, threads: int, level: str | None = None) -> None:
        self._build = _build(level or simd_level())
        super().__init__(False, self._build.LANES, threads)

    def zeros(self, shape: Shape, dtype: DTypeLike) -> NDArray[Any]:
        count = math.prod(shape) if isinstance(shape, tuple) else shape
        return aligned_zeros(count, dtype).reshape(shape)

    @staticmethod
    def empty(shape: Shape, dtype: DTypeLike) -> NDArray[Any]:
        """Like `zeros`, but recycled pages keep their contents."""
        count = math.prod(shape) if isinstance(shape, tuple) else shape
        return aligned_zeros(count, dtype, cleared=False).reshape(shape)

    @staticmethod
    def upload(host: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
        is_ready = dtype is None and isinstance(host, np.ndarray) and host.flags.carray
        return host if is_ready else np.require(host, dtype, ["C", "A"])

    def kernels(self, unit: str, **macros: int) -> CpuKernels:
        return CpuKernels(self._build, unit, self.threads)

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        machine.require_memory(needed, what, advice)
