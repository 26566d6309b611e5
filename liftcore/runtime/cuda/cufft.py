"""NVIDIA's cuFFT, for packed arrays. Its work goes to the default stream, like our kernels."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
import weakref
from pathlib import Path

import numpy as np

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import nvcc
from liftcore.runtime.cuda.gpu import Gpu

# From the types of the input and the output to the name and the number of cuFFT's type.
KINDS = {
    "FF": ("C2C", 0x29),
    "fF": ("R2C", 0x2A),
    "Ff": ("C2R", 0x2C),
    "DD": ("Z2Z", 0x69),
    "dD": ("D2Z", 0x6A),
    "Dd": ("Z2D", 0x6C),
}
ALLOCATION_FAILED = 2


def _candidates(compiler: str) -> list[str]:
    """The library beside nvcc comes first, as that toolkit is known to suit the driver."""
    root = Path(compiler).parents[1]
    folders = [root / "lib", root / "lib64", *root.glob("targets/*/lib")]
    folders += [folder for site in sys.path for folder in Path(site).glob("nvidia/cu*/lib")]
    found = [str(path) for folder in folders for path in sorted(folder.glob("libcufft.so.*"))]
    return [*found, "libcufft.so.12", "libcufft.so.11", "libcufft.so.10"]


@functools.cache
def _loaded(compiler: str) -> ctypes.CDLL:
    for name in _candidates(compiler):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    raise RuntimeError("cuFFT is missing (pip install nvidia-cufft, or conda install libcufft)")


def library() -> ctypes.CDLL:
    """Raise RuntimeError with the remedy if there is none."""
    return _loaded(nvcc.working().path)


def _call(gpu: Gpu, function: str, *arguments: object) -> None:
    status = gpu.call(getattr(library(), function), *arguments)
    if status == ALLOCATION_FAILED:
        raise MemoryError(f"{gpu.name} ran out of memory for a Fourier transform")
    if status:
        raise RuntimeError(f"{gpu.name}: {function} failed with cuFFT's status {status}")


def _destroy(gpu: Gpu, handle: int) -> None:
    if gpu.alive:
        with contextlib.suppress(RuntimeError):  # after a fault, the context is lost anyway
            _call(gpu, "cufftDestroy", handle)


class Plan:
    """Transforms `batch` arrays of `shape`, without normalising. It owns some device memory."""

    def __init__(
        self, gpu: Gpu, shape: tuple[int, ...], batch: int, types: tuple[np.dtype[np.generic], ...]
    ) -> None:
        if max(batch, *shape) >= 2**31:
            raise MemoryError(f"cuFFT cannot take {batch} arrays of shape {shape}")
        name, kind = KINDS["".join(dtype.char for dtype in types)]
        handle, lengths = ctypes.c_int(), (ctypes.c_int * len(shape))(*shape)
        packed = None, 1, 0
        arguments = ctypes.byref(handle), len(shape), lengths, *packed, *packed, kind, batch
        _call(gpu, "cufftPlanMany", *arguments)
        self._gpu, self._handle, self._function = gpu, handle.value, f"cufftExec{name}"
        self.destroy = weakref.finalize(self, _destroy, gpu, handle.value)

    def run(self, source: DeviceArray, target: DeviceArray, inverse: bool) -> None:
        """A transform to real numbers overwrites its source."""
        pointers = ctypes.c_void_p(source.pointer), ctypes.c_void_p(target.pointer)
        direction = [1 if inverse else -1] * (source.dtype == target.dtype)
        _call(self._gpu, self._function, self._handle, *pointers, *direction)
