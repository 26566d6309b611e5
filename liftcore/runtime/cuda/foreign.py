"""Other libraries' arrays in device memory, known by `__cuda_array_interface__` or DLPack."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import dlpack, phantoms, pointers
from liftcore.runtime.cuda.arithmetic import BFLOAT16, TYPES
from liftcore.runtime.cuda.array import GpuArray
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import open_gpu


class ForeignArray:
    """A checked view, with any strides. Reading it waits for the stream that fills it."""

    def __init__(self, name: str, owner: object, interface: dict[str, Any]) -> None:
        self._name, self._owner = name, owner
        try:
            self._bfloat = interface["typestr"] in ("bfloat16", "<V2")  # PyTorch's name
            self.shape = tuple(int(length) for length in interface["shape"])
            self.dtype: np.dtype[Any] = np.dtype("f2" if self._bfloat else interface["typestr"])
            self._stream = None if interface.get("stream") is None else int(interface["stream"])
            self._pointer = int(interface["data"][0] or 0)
            self._strides = tuple(map(int, interface.get("strides") or self._packed_strides()))
            extents = [s * (n - 1) for s, n in zip(self._strides, self.shape, strict=True)]
        except (KeyError, TypeError, ValueError) as error:
            raise TypeError(f"{name} has a malformed __cuda_array_interface__: {error!r}") from None
        if self._stream == 0:  # the protocol forbids it, as it could mean either default stream
            self._stream = None
        if self.dtype.kind not in "biufc":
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
        first, last = map(pointers.device_holding, (self._first, self._first + self._span - 1))
        if first is None or first != last:
            raise ValueError(
                f"{self._name} has a __cuda_array_interface__, but is not in a CUDA device's memory"
            )
        return first

    def readable_on(self, device: int) -> bool:
        """Whether that device's kernels can read it: it is aligned, and in their context."""
        aligned = not any(step % self.dtype.itemsize for step in (self._pointer, *self._strides))
        known = aligned and self.dtype in TYPES and self.device == device
        return known and pointers.is_in_primary_context(self._first, device)

    @property
    def packed(self) -> bool:
        """Whether kernels can take it as it is, for a C-contiguous array."""
        strides = zip(self.shape, self._strides, self._packed_strides(), strict=True)
        contiguous = all(length == 1 or found == packed for length, found, packed in strides)
        return contiguous and not self._bfloat and self.readable_on(self.device)

    def converted(self, device: Cuda, dtype: np.dtype[Any]) -> DeviceArray:
        """Return a C-contiguous copy, made on the device."""
        assert self.readable_on(device.gpu.index)
        pointers.wait_for(self._first, device.gpu.index, self._stream)
        stored = BFLOAT16 if self._bfloat else self.dtype
        source = GpuArray(
            device, phantoms.at(self._pointer, self.shape, stored, self._strides), self
        )
        copy = device.empty(self.shape, dtype)
        device.view(copy)[...] = source
        device.gpu.synchronize()  # its owner may now change it, on any stream
        return copy

    def in_place(self) -> DeviceArray:
        assert self.packed
        try:
            gpu = open_gpu(self.device)
        except RuntimeError as error:
            raise RuntimeError(f"{self._name} is in GPU memory, but {error}") from None
        pointers.wait_for(self._first, gpu.index, self._stream)
        return DeviceArray(gpu, self._first, self.shape, self.dtype, self._owner)

    def download(self) -> NDArray[Any]:
        if self.size == 0:
            return np.empty(self.shape, self.dtype)
        machine.require_memory(self._span, f"copying {self._name} from the GPU", "make it smaller")
        pointers.wait_for(self._first, device := self.device, self._stream)
        span = pointers.download(self._first, device, self._span)
        array: NDArray[Any] = np.ndarray(
            self.shape, self.dtype, span, self._pointer - self._first, self._strides
        )
        # A bfloat16 is the upper half of a float32.
        return (array.view("u2").astype("u4") << 16).view("f4") if self._bfloat else array


def foreign_array(name: str, value: object) -> ForeignArray | None:
    """Return a view of `value` if it is in device memory."""
    try:
        interface = getattr(value, "__cuda_array_interface__", None)
        if interface is None and not isinstance(value, np.ndarray) and dlpack.is_on_gpu(value):
            value, interface = dlpack.borrowed(value)
    except (
        RuntimeError,
        TypeError,
        KeyError,
        BufferError,
    ) as error:  # a tensor that needs gradients, say
        raise TypeError(f"{name} does not lend its GPU memory: {error}") from None
    return None if interface is None else ForeignArray(name, value, interface)
