"""Buffers that look alike on the CPU and on a GPU, for kernels that take structs of addresses."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime import machine
from liftcore.runtime.cpu import aligned_zeros, load_kernels


class Buffer(Protocol):
    pointer: int
    dtype: np.dtype[Any]
    size: int

    def part(self, first: int, end: int) -> Buffer:
        """Return a view of these elements, counted flat."""

    def download(self) -> NDArray[Any]:
        """Return a copy."""

    def peek(self) -> NDArray[Any]:
        """Return the contents, to read before the next kernel runs."""

    def opened(self) -> AbstractContextManager[NDArray[Any]]:
        """Yield the contents, to change."""

    def overwrite(self, host: NDArray[Any]) -> None: ...


class Arena(Protocol):
    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Buffer: ...

    def upload(self, host: NDArray[Any]) -> Buffer:
        """Kernels must not write to this: on the CPU it may be `host` itself."""

    def close(self) -> None: ...


class HostBuffer:
    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self.pointer = array, array.ctypes.data
        self.dtype, self.size = array.dtype, array.size

    def part(self, first: int, end: int) -> HostBuffer:
        return HostBuffer(self.array.reshape(-1)[first:end])

    def download(self) -> NDArray[Any]:
        return self.array.copy()

    def peek(self) -> NDArray[Any]:
        return self.array

    def opened(self) -> AbstractContextManager[NDArray[Any]]:
        return nullcontext(self.array)

    def overwrite(self, host: NDArray[Any]) -> None:
        self.array[...] = host.reshape(self.array.shape)


class HostArena:
    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> HostBuffer:
        count = shape if isinstance(shape, int) else math.prod(shape)
        return HostBuffer(aligned_zeros(count, dtype).reshape(shape))

    def upload(self, host: NDArray[Any]) -> HostBuffer:
        return HostBuffer(np.require(host, requirements=["C", "A"]))

    def close(self) -> None:
        """Host buffers go with their last reference."""


class Kernels(Protocol):
    """What each solver's kernels offer, on either device."""

    device: str
    arena: Arena
    lanes: int

    def require_memory(self, needed: int, what: str, advice: str) -> None: ...


class HostKernels:
    device = "cpu"
    require_memory = staticmethod(machine.require_memory)

    def __init__(self, threads: int) -> None:
        self.arena: Arena = HostArena()
        self._threads, self._kernels = threads, load_kernels()
        self.lanes: int = self._kernels.LANES


class Constants:
    """Puts arrays into an arena, keeps them alive, and returns their addresses."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._kept: list[Buffer] = []

    def __call__(self, array: NDArray[Any]) -> int:
        return self.buffer(self._arena.upload(array)).pointer

    def buffer(self, kept: Buffer) -> Buffer:
        self._kept.append(kept)
        return kept


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """Return some members of a ctypes struct."""
    return [(name, kind) for name in names.split()]
