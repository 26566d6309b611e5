"""These tests load the kernels that `make test-sanitized` builds. A finding ends the process."""

import ctypes
import sys
from pathlib import Path

import numpy as np
import pytest

from liftcore.runtime import cpu

BUILD = Path(__file__).parents[2] / "build/sanitized/liftcore/runtime/cpu"
PROCESS = ctypes.CDLL(None)


def allocator(missing_bytes=0):
    """The real one asks for more than it needs, where an overflow would go unseen."""

    def exact_zeros(count, dtype):
        size, address = count * np.dtype(dtype).itemsize, ctypes.c_void_p()
        held = max(size - missing_bytes, 1)
        assert not PROCESS.posix_memalign(ctypes.byref(address), 64, ctypes.c_size_t(held))
        ctypes.memset(address, 0, held)
        return np.frombuffer((ctypes.c_char * size).from_address(address.value), dtype)

    return exact_zeros


def use_allocator(monkeypatch, zeros):
    for name, module in list(sys.modules.items()):
        if name.startswith("liftcore.") and hasattr(module, "aligned_zeros"):
            monkeypatch.setattr(module, "aligned_zeros", zeros)


@pytest.fixture(autouse=True)
def sanitized(monkeypatch):
    if not hasattr(PROCESS, "__asan_init"):
        pytest.skip("needs the sanitizers: run `make test-sanitized`")
    monkeypatch.setattr(cpu, "__path__", [str(BUILD)])
    monkeypatch.setattr(cpu, "supported_levels", lambda: ["portable"])
    for kernels in cpu.load_kernels(), cpu.scalar_kernels():
        assert Path(kernels.__file__).parent == BUILD
    use_allocator(monkeypatch, allocator())
