"""Arrays in device memory. Each is freed when it is dropped, or when its arena is closed."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.cuda.gpu import Gpu

PIECE_SIZE = 2**22


class DeviceArray:
    """A C-contiguous array. `owner` keeps the memory alive."""

    def __init__(
        self, gpu: Gpu, pointer: int, shape: tuple[int, ...], dtype: DTypeLike, owner: object
    ) -> None:
        self.gpu, self.pointer, self.shape, self.dtype = gpu, pointer, shape, np.dtype(dtype)
        self.size = math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._owner = owner

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        data = (self.pointer, False)
        return {"version": 3, "shape": self.shape, "typestr": self.dtype.str, "data": data}

    def part(self, first: int, end: int) -> DeviceArray:
        pointer = self.pointer + first * self.dtype.itemsize
        return DeviceArray(self.gpu, pointer, (end - first,), self.dtype, self)

    def download(self) -> NDArray[Any]:
        host = np.empty(self.shape, self.dtype)
        self.gpu.call(self.gpu.driver.memcpy_dtoh, host, self.pointer)
        return host

    peek = download

    @contextmanager
    def opened(self) -> Iterator[NDArray[Any]]:
        host = self.download()
        yield host
        self.overwrite(host)

    def overwrite(self, host: NDArray[Any]) -> None:
        packed = np.ascontiguousarray(host, self.dtype).reshape(self.size)
        self.gpu.call(self.gpu.driver.memcpy_htod, self.pointer, packed)

    def copy_from(self, other: DeviceArray) -> None:
        self.gpu.call(self.gpu.driver.memcpy_dtod, self.pointer, other.pointer, self.nbytes)

    def clear(self) -> None:
        self.gpu.call(self.gpu.driver.memset_d8, self.pointer, 0, self.nbytes)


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


class Arena:
    """Allocates for one solver."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self._finalizers: list[weakref.finalize[Any, DeviceArray]] = []

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        array = DeviceArray(self.gpu, 0, (shape,) if isinstance(shape, int) else shape, dtype, None)
        allocation = self.gpu.call(self.gpu.driver.mem_alloc, max(array.nbytes, 1))
        self._finalizers.append(weakref.finalize(array, _free, self.gpu, allocation))
        array.pointer = int(allocation)
        return array

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        array = self.empty(shape, dtype)
        array.clear()
        return array

    def upload(self, host: NDArray[Any]) -> DeviceArray:
        return self.upload_as(host, host.dtype)

    def upload_as(self, host: NDArray[Any], dtype: DTypeLike) -> DeviceArray:
        """Convert and copy a piece at a time, so that the host needs no second whole array."""
        array = self.empty(host.shape, dtype)
        pointer = array.pointer
        for piece in _pieces(host):
            packed = np.ascontiguousarray(piece, dtype)
            self.gpu.call(self.gpu.driver.memcpy_htod, pointer, packed)
            pointer += packed.nbytes
        return array

    def copy_of(self, source: DeviceArray) -> DeviceArray:
        array = self.empty(source.shape, source.dtype)
        array.copy_from(source)
        return array

    def close(self) -> None:
        while self._finalizers:
            self._finalizers.pop()()
