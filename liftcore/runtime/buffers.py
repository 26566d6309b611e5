"""The arrays that kernels work on: NumPy's on the CPU, and DeviceArrays on a GPU.

Both have `shape`, `dtype`, `size`, `nbytes`, `reshape` and `view`. Both can be sliced along their
first axis, and overwritten by ``buffer[:] = values``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray


class DeviceArray:
    """A C-contiguous array in the memory of `gpu`. `owner` keeps that memory alive."""

    def __init__(
        self, gpu: Any, pointer: int, shape: tuple[int, ...], dtype: DTypeLike, owner: object
    ) -> None:
        self.gpu, self.pointer, self.shape, self.dtype = gpu, pointer, shape, np.dtype(dtype)
        self.size = math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._owner = owner

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        data = (self.pointer, False)
        return {"version": 3, "shape": self.shape, "typestr": self.dtype.str, "data": data}

    def reshape(self, *shape: int) -> DeviceArray:
        whole = np.broadcast_to(0, self.size).reshape(shape).shape
        return DeviceArray(self.gpu, self.pointer, whole, self.dtype, self)

    def view(self, dtype: DTypeLike) -> DeviceArray:
        """The view is flat."""
        count = self.nbytes // np.dtype(dtype).itemsize
        return DeviceArray(self.gpu, self.pointer, (count,), dtype, self)

    def __getitem__(self, rows: slice) -> DeviceArray:
        taken, row = range(self.shape[0])[rows], self.shape[1:]
        assert taken.step == 1
        pointer = self.pointer + taken.start * math.prod(row) * self.dtype.itemsize
        return DeviceArray(self.gpu, pointer, (len(taken), *row), self.dtype, self)

    def __setitem__(self, rows: slice, values: Buffer | int) -> None:
        """Copy from either memory. The only number that it can be filled with is 0."""
        part, gpu = self[rows], self.gpu
        if isinstance(values, DeviceArray):
            assert (values.size, values.dtype) == (part.size, part.dtype)
            gpu.call(gpu.driver.memcpy_dtod, part.pointer, values.pointer, part.nbytes)
        elif isinstance(values, np.ndarray):
            packed = np.ascontiguousarray(values, self.dtype).reshape(part.size)
            gpu.call(gpu.driver.memcpy_htod, part.pointer, packed)
        else:
            assert values == 0
            gpu.call(gpu.driver.memset_d8, part.pointer, 0, part.nbytes)

    def download(self) -> NDArray[Any]:
        host = np.empty(self.shape, self.dtype)
        self.gpu.call(self.gpu.driver.memcpy_dtoh, host, self.pointer)
        return host


Buffer = NDArray[Any] | DeviceArray


class Downloadable(Protocol):
    def download(self) -> NDArray[Any]: ...


def on_host(buffer: NDArray[Any] | Downloadable) -> NDArray[Any]:
    """Return the contents, to read before the next kernel runs."""
    return buffer if isinstance(buffer, np.ndarray) else buffer.download()


def host_copy(buffer: Buffer) -> NDArray[Any]:
    return buffer.copy() if isinstance(buffer, np.ndarray) else buffer.download()


@contextmanager
def opened(buffer: Buffer) -> Iterator[NDArray[Any]]:
    """Yield the contents, to change."""
    host = on_host(buffer)
    yield host
    if host is not buffer:
        buffer[:] = host
