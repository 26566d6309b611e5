"""Asks the driver about another library's memory and reads it, without PyCUDA or nvcc."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cuda import discovery

CONTEXT, DEVICE_ORDINAL = 1, 9  # attributes of a pointer


def _call(function: str, *arguments: Any) -> None:
    driver = discovery.started_driver()
    if driver is None:
        raise RuntimeError("the NVIDIA driver cannot be used")
    if status := getattr(driver, function)(*arguments):
        text = ctypes.c_char_p()
        driver.cuGetErrorString(status, ctypes.byref(text))
        raise RuntimeError(f"{function} failed: {(text.value or b'').decode()}")


def device_holding(pointer: int) -> int | None:
    """Return the device whose memory this is, if any."""
    ordinal = ctypes.c_int(-1)
    if driver := discovery.started_driver():
        driver.cuPointerGetAttribute(
            ctypes.byref(ordinal), DEVICE_ORDINAL, ctypes.c_uint64(pointer)
        )
    return ordinal.value if ordinal.value >= 0 else None


@contextmanager
def _in_its_context(pointer: int, device: int) -> Iterator[bool]:
    """Yield whether that is the device's primary one. Memory from a pool belongs to no context."""
    own, primary = ctypes.c_void_p(), ctypes.c_void_p()
    _call("cuPointerGetAttribute", ctypes.byref(own), CONTEXT, ctypes.c_uint64(pointer))
    _call("cuDevicePrimaryCtxRetain", ctypes.byref(primary), device)
    try:
        _call("cuCtxPushCurrent_v2", own if own.value else primary)
        try:
            yield own.value in (None, primary.value)
        finally:
            _call("cuCtxPopCurrent_v2", ctypes.byref(own))
    finally:
        _call("cuDevicePrimaryCtxRelease_v2", device)


def is_in_primary_context(pointer: int, device: int) -> bool:
    """Our kernels can read no other context's memory."""
    with _in_its_context(pointer, device) as primary:
        return primary


def wait_for(pointer: int, device: int, stream: int | None) -> None:
    """Wait for the stream that fills this memory, or without one for all of its context."""
    with _in_its_context(pointer, device):
        if stream is None:
            _call("cuCtxSynchronize")
        else:
            _call("cuStreamSynchronize", ctypes.c_void_p(stream))


def download(pointer: int, device: int, size: int) -> NDArray[np.uint8]:
    host = np.empty(size, np.uint8)
    with _in_its_context(pointer, device):
        _call(
            "cuMemcpyDtoH_v2",
            ctypes.c_void_p(host.ctypes.data),
            ctypes.c_uint64(pointer),
            ctypes.c_size_t(size),
        )
    return host
