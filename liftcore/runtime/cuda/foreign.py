"""Other libraries' arrays in device memory, known by their `__cuda_array_interface__`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import discovery
from liftcore.runtime.cuda.gpu import open_gpu


class ForeignArray:
    """A checked view, with any strides. Reading it waits for all streams of its device."""

    def __init__(self, name: str, owner: object, interface: dict[str, Any]) -> None:
        self._name, self._owner = name, owner
        try:
            self.shape = tuple(int(length) for length in interface["shape"])
            self.dtype: np.dtype[Any] = np.dtype(interface["typestr"])
            self._pointer = int(interface["data"][0] or 0)
            self._strides = tuple(map(int, interface.get("strides") or self._packed_strides()))
            extents = [s * (n - 1) for s, n in zip(self._strides, self.shape, strict=True)]
        except (KeyError, TypeError, ValueError) as error:
            raise TypeError(f"{name} has a malformed __cuda_array_interface__: {error!r}") from None
        if self.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, got dtype {self.dtype}")
        if interface.get("mask") is not None:
            raise TypeError(f"{name} is a masked array, whose mask would be lost")
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._first = self._pointer + sum(min(extent, 0) for extent in extents)
        self._span = sum(map(abs, extents)) + self.dtype.itemsize

    def _packed_strides(self) -> list[int]:
        axes = range(len(self.shape))
        return [self.dtype.itemsize * math.prod(self.shape[axis + 1 :]) for axis in axes]

    @property
    def device(self) -> int:
        first, last = map(discovery.device_holding, (self._first, self._first + self._span - 1))
        if first is None or first != last:
            raise ValueError(
                f"{self._name} has a __cuda_array_interface__, but is not in a CUDA device's memory"
            )
        return first

    @property
    def packed(self) -> bool:
        """Whether it is C-contiguous and aligned."""
        strides = zip(self.shape, self._strides, self._packed_strides(), strict=True)
        contiguous = all(length == 1 or found == packed for length, found, packed in strides)
        return contiguous and self._pointer % self.dtype.itemsize == 0

    def _memory(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> DeviceArray:
        device = self.device
        try:
            gpu = open_gpu(device)
        except RuntimeError as error:
            raise RuntimeError(f"{self._name} is in GPU memory, but {error}") from None
        gpu.synchronize()
        return DeviceArray(gpu, self._first, shape, dtype, self._owner)

    def in_place(self) -> DeviceArray:
        assert self.packed
        return self._memory(self.shape, self.dtype)

    def download(self) -> NDArray[Any]:
        if self.size == 0:
            return np.empty(self.shape, self.dtype)
        machine.require_memory(self._span, f"copying {self._name} from the GPU", "make it smaller")
        span = self._memory((self._span,), np.dtype(np.uint8)).download()
        return np.ndarray(self.shape, self.dtype, span, self._pointer - self._first, self._strides)


def foreign_array(name: str, value: object) -> ForeignArray | None:
    """Return a view of `value` if it is in device memory."""
    try:
        interface = getattr(value, "__cuda_array_interface__", None)
    except (RuntimeError, TypeError, KeyError) as error:  # a tensor that needs gradients, say
        raise TypeError(f"{name} does not lend its GPU memory: {error}") from None
    return None if interface is None else ForeignArray(name, value, interface)
