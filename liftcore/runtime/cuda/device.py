"""A GPU as one solver's device. Each buffer is freed when it is dropped, or by `close`."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import CudaKernels, load_kernels
from liftcore.runtime.cuda.sources import Variant
from liftcore.runtime.device import Device, Hardware, Shape

WARP = 32

# Stands for the GPU that is yet to be chosen.
ANY_GPU = Hardware(on_gpu=True, lanes=WARP, threads=1)

PIECE_SIZE = 2**22


def striding_warps(items: int, scratch_bytes: int) -> int:
    """Return whole blocks of warps: enough to fill the largest GPUs, within 256 MiB of scratch."""
    warps = min(8192, items, max(2**28 // scratch_bytes, 1))
    return warps + -warps % 4


def _free(gpu: Gpu, allocation: Any) -> None:
    # PyCUDA would leak memory that is dropped in a thread without its context.
    if gpu.alive:
        gpu.call(allocation.free)


def _pieces(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield views that follow each other in C order."""
    if array.size <= PIECE_SIZE:
        yield array
    elif rows := PIECE_SIZE // array[0].size:
        yield from (array[first : first + rows] for first in range(0, len(array), rows))
    else:
        for row in array:
            yield from _pieces(row)


class Cuda(Device):
    def __init__(self, gpu: Gpu, threads: int = 1) -> None:
        super().__init__(True, WARP, threads)
        self.gpu, self.name = gpu, gpu.name
        self._finalizers: list[weakref.finalize[Any, DeviceArray]] = []

    def empty(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        array = DeviceArray(
            self.gpu, 0, shape if isinstance(shape, tuple) else (shape,), dtype, None
        )
        allocation = self.gpu.call(self.gpu.driver.mem_alloc, max(array.nbytes, 1))
        self._finalizers.append(weakref.finalize(array, _free, self.gpu, allocation))
        array.pointer = int(allocation)
        return array

    def zeros(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        array = self.empty(shape, dtype)
        array.reshape(array.size)[:] = 0
        return array

    def upload(self, host: NDArray[Any], dtype: DTypeLike | None = None) -> DeviceArray:
        """Convert and copy a piece at a time, so that the host needs no second whole array."""
        array = self.empty(host.shape, host.dtype if dtype is None else dtype)
        flat, done = array.reshape(array.size), 0
        for piece in _pieces(host):
            flat[done : done + piece.size] = piece
            done += piece.size
        return array

    def copy_of(self, source: DeviceArray) -> DeviceArray:
        array = self.empty(source.shape, source.dtype)
        array[:] = source
        return array

    def kernels(self, unit: str, **macros: int) -> CudaKernels:
        return load_kernels(self.gpu, Variant.of(unit, **macros))

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self.gpu.require_memory(needed, what, advice)

    def close(self) -> None:
        while self._finalizers:
            self._finalizers.pop()()
