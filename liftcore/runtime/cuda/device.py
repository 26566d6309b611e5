"""A GPU as one solver's device. Each buffer is freed when it is dropped, or by `close`."""

from __future__ import annotations

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.buffers import Buffer, DeviceArray
from liftcore.runtime.cuda import array_functions, cufft, phantoms
from liftcore.runtime.cuda.array import GpuArray
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import CudaKernels, load_kernels
from liftcore.runtime.cuda.sources import Variant
from liftcore.runtime.device import Device, Hardware, Shape

WARP = 32

# Stands for the GPU that is yet to be chosen.
ANY_GPU = Hardware(on_gpu=True, lanes=WARP, threads=1)

PIECE_SIZE = 2**22

array_functions.register()


def striding_warps(items: int, scratch_bytes: int) -> int:
    """Return whole blocks of warps: enough to fill the largest GPUs, within 256 MiB of scratch."""
    warps = min(8192, items, max(2**28 // scratch_bytes, 1))
    return warps + -warps % 4


def _free(gpu: Gpu, allocation: Any) -> None:
    # PyCUDA would leak memory that is dropped in a thread without its context.
    if gpu.alive:
        with contextlib.suppress(RuntimeError):  # after a fault, the context is lost anyway
            gpu.call(allocation.free)


class _Lease:
    """Hands a temporary's memory back for reuse, since freeing it would wait for the device."""

    def __init__(self, idle: list[DeviceArray], memory: DeviceArray) -> None:
        self._idle, self._memory = idle, memory

    def __del__(self) -> None:
        self._idle.append(self._memory)


def _forget(device: weakref.ref[Cuda], key: int, _: object) -> None:
    if (alive := device()) is not None:
        alive._constants.pop(key, None)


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
        self._finalizers: list[weakref.finalize[Any, Any]] = []
        self._idle: dict[int, list[DeviceArray]] = {}  # by their bytes
        self._constants: dict[int, tuple[object, DeviceArray]] = {}  # by their host array's id
        self._plans: dict[object, cufft.Plan] = {}

    def empty(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        array = DeviceArray(
            self.gpu, 0, shape if isinstance(shape, tuple) else (shape,), dtype, None
        )
        allocation = self._with_room(self.gpu.call, self.gpu.driver.mem_alloc, max(array.nbytes, 1))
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

    def view(self, buffer: Buffer) -> NDArray[Any]:
        assert isinstance(buffer, DeviceArray)
        phantom = phantoms.at(buffer.pointer, buffer.shape, buffer.dtype)
        return cast(NDArray[Any], GpuArray(self, phantom, buffer))

    def placed(self, values: NDArray[Any]) -> NDArray[Any]:
        if isinstance(values, GpuArray):
            return values
        if values.size != 1:
            return self.view(self.upload(values))
        single = self.temporary(values.shape, values.dtype)
        single[...] = values
        return cast(NDArray[Any], single)

    def resident(self, constant: NDArray[Any]) -> NDArray[Any]:
        if isinstance(constant, GpuArray) or constant.size == 1:
            return constant
        return self.view(self.resident_buffer(constant))

    def resident_buffer(self, constant: NDArray[Any]) -> DeviceArray:
        if (key := id(constant)) not in self._constants:
            watch = weakref.ref(constant, functools.partial(_forget, weakref.ref(self), key))
            self._constants[key] = watch, self.upload(constant)
        return self._constants[key][1]

    def temporary(self, shape: tuple[int, ...], dtype: DTypeLike) -> GpuArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        idle = self._idle.setdefault(size, [])
        memory = idle.pop() if idle else self.empty(size, np.uint8)
        return GpuArray(self, phantoms.at(memory.pointer, shape, dtype), _Lease(idle, memory))

    def _with_room(self, allocate: Callable[..., Any], *arguments: object) -> Any:
        try:
            return allocate(*arguments)
        except MemoryError:
            for idle in self._idle.values():
                idle.clear()
            return allocate(*arguments)

    def fft_plan(
        self, shape: tuple[int, ...], batch: int, types: tuple[np.dtype[Any], ...]
    ) -> cufft.Plan:
        if (key := (shape, batch, types)) not in self._plans:
            self._plans[key] = plan = self._with_room(cufft.Plan, self.gpu, shape, batch, types)
            self._finalizers.append(plan.destroy)
        return self._plans[key]

    def kernels(self, unit: str, **macros: int) -> CudaKernels:
        return load_kernels(self.gpu, Variant.of(unit, **macros))

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        self.gpu.require_memory(needed, what, advice)

    def close(self) -> None:
        self._idle, self._constants, self._plans = {}, {}, {}
        while self._finalizers:
            self._finalizers.pop()()
