"""What this machine has of CUDA, and what is missing. The driver is asked without PyCUDA."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

from liftcore.runtime.cuda import nvcc

DRIVER = "libcuda.so.1"
DEVICE_FILES = Path("/dev")

NO_DEVICE = 100

_started_in: int | None = None


class Survey(NamedTuple):
    devices: int
    gpu_present: bool  # even if the driver cannot reach it
    missing: list[str]  # each with its remedy


@functools.cache
def _driver(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name)
    except OSError:
        return None


def _count_devices() -> tuple[int, str | None]:
    """Return the count, and what is wrong with the driver."""
    global _started_in
    driver = _driver(DRIVER)
    if driver is None:
        return 0, f"the NVIDIA driver is missing ({DRIVER} cannot be loaded)"
    if _started_in not in (None, os.getpid()):
        return 0, "CUDA does not survive fork (start processes with the 'spawn' method)"
    count, text = ctypes.c_int(), ctypes.c_char_p()
    status = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    if status not in (0, NO_DEVICE):
        driver.cuGetErrorString(status, ctypes.byref(text))
        return 0, f"the NVIDIA driver does not start ({(text.value or b'').decode()})"
    if count.value:
        _started_in = os.getpid()
    return count.value, None


def started_driver() -> ctypes.CDLL | None:
    """Return it if it has a device."""
    return _driver(DRIVER) if _count_devices()[0] else None


def survey() -> Survey:
    """The driver is started only if all else is there, as CUDA then fails in forked workers."""
    missing = []
    if importlib.util.find_spec("pycuda") is None:
        missing.append("PyCUDA is missing (pip install pycuda)")
    try:
        nvcc.working()
    except RuntimeError as error:
        missing.append(str(error))
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    has_files = not hidden and any(DEVICE_FILES.glob("nvidia[0-9]*"))
    if missing and _driver(DRIVER) is not None:
        return Survey(0, has_files, missing)
    devices, driver_fault = _count_devices()
    if not devices:
        missing.insert(0, driver_fault or "no CUDA device is visible")
    return Survey(devices, devices > 0 or (bool(driver_fault) and has_files), missing)


def may_have_gpu() -> bool:
    """Tell it without starting the driver or running nvcc."""
    return _driver(DRIVER) is not None or any(DEVICE_FILES.glob("nvidia[0-9]*"))
