"""Hands a solution to the user: on the host, or in device memory that outlives its solver."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import DeviceArray, on_host
from liftcore.runtime.cuda import dlpack
from liftcore.runtime.cuda.array import GpuArray
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import open_gpu


class DeviceSolution:
    """A solution in a GPU's memory, which ``torch.from_dlpack`` and ``cupy.asarray`` share.

    It is complete, so a consumer need not wait for any stream.
    """

    def __init__(self, array: DeviceArray) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __repr__(self) -> str:
        return f"<solution of shape {self.shape} and dtype {self.dtype} on {self._array.gpu.name}>"

    @property
    def __cuda_array_interface__(self) -> dict[str, object]:
        return self._array.__cuda_array_interface__

    def __dlpack_device__(self) -> tuple[int, int]:
        return dlpack.CUDA_DEVICE_TYPES[0], self._array.gpu.index

    def __dlpack__(
        self, *, dl_device: tuple[int, int] | None = None, copy: bool | None = None, **_: object
    ) -> object:
        if copy or (dl_device is not None and tuple(dl_device) != self.__dlpack_device__()):
            raise BufferError("a solution on a GPU is only shared: use download() for a copy")
        return dlpack.lent(self._array)

    def __array__(self, *_: object, **__: object) -> NDArray[Any]:
        raise TypeError("this solution is on a GPU: call its download() for a copy in NumPy")

    def download(self) -> NDArray[Any]:
        """Return a copy in NumPy."""
        return self._array.download()


def delivered(solution: NDArray[Any] | GpuArray, device: str, on_device: bool) -> Any:
    if not (on_device and device.startswith("cuda")):
        return on_host(solution)
    if isinstance(solution, np.ndarray):
        array = Cuda(open_gpu(int(device.partition(":")[2]))).upload(solution)
    else:
        array = Cuda(solution.device.gpu).copy_of(solution.buffer())
    array.gpu.synchronize()
    return DeviceSolution(array)
