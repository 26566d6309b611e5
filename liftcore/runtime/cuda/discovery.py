"""What this machine has of CUDA, and what is missing. The driver is asked without PyCUDA."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import shutil
from pathlib import Path
from typing import NamedTuple

DRIVER = "libcuda.so.1"
DEVICE_FILES = Path("/dev")
TOOLKITS = ("/usr/local/cuda", "/opt/cuda")

NO_DEVICE = 100
POINTER_DEVICE_ORDINAL = 9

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


def find_nvcc() -> str | None:
    roots = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), *TOOLKITS]
    folders = [os.environ.get("PATH", ""), *(f"{root}/bin" for root in roots if root)]
    return shutil.which("nvcc", path=os.pathsep.join(folders))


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


def survey() -> Survey:
    devices, driver_fault = _count_devices()
    missing = []
    if not devices:
        missing.append(driver_fault or "no CUDA device is visible")
    if importlib.util.find_spec("pycuda") is None:
        missing.append("PyCUDA is missing (pip install pycuda)")
    if find_nvcc() is None:
        missing.append("nvcc is missing (install the CUDA toolkit, or set CUDA_HOME)")
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    unreachable = bool(driver_fault) and not hidden and any(DEVICE_FILES.glob("nvidia[0-9]*"))
    return Survey(devices, devices > 0 or unreachable, missing)


def device_holding(pointer: int) -> int | None:
    """Return the device whose memory this is, if any. PyCUDA does not offer this question."""
    driver, ordinal = _driver(DRIVER), ctypes.c_int(-1)
    if driver is not None and _count_devices()[0]:
        address = ctypes.c_uint64(pointer)
        driver.cuPointerGetAttribute(ctypes.byref(ordinal), POINTER_DEVICE_ORDINAL, address)
    return ordinal.value if ordinal.value >= 0 else None
