"""The files test_cuda*.py run on a GPU or the emulated driver: `make test-cuda` sets either up."""

import ctypes
import gc
import os

import pytest

from liftcore.runtime import declarations
from liftcore.runtime.cuda.gpu import open_gpu

EMULATED = "LIFTCORE_EMULATED_DRIVER" in os.environ


@pytest.fixture
def gpu():
    if "LIFTCORE_TEST_CUDA" not in os.environ:
        pytest.skip("needs CUDA: run `make test-cuda`")
    return open_gpu(0)


class Emulation:
    """The driver's counters and settings."""

    def __init__(self, monkeypatch):
        self._monkeypatch = monkeypatch
        self._driver = ctypes.CDLL("libcuda.so.1")
        self.launches()

    def set(self, name, value):
        self._monkeypatch.setenv(f"LIFTCORE_EMULATED_{name}", str(value))

    def bytes(self, kind):
        """Bytes "allocated" now, or so far "transferred" with the host or "moved" by kernels."""
        return ctypes.CFUNCTYPE(ctypes.c_size_t)((f"emulated_{kind}_bytes", self._driver))()

    def launches(self):
        words = ctypes.CFUNCTYPE(ctypes.c_char_p)(("emulated_launches", self._driver))()
        return set(words.decode().split())


@pytest.fixture
def emulation(gpu, monkeypatch):
    if not EMULATED:
        pytest.skip("looks into the emulated driver, and this is a real GPU")
    gc.collect()
    return Emulation(monkeypatch)


@pytest.fixture(params=["shuffled", "checked"] if EMULATED else ["real"])
def must_launch(request, monkeypatch):
    """Runs a test in each strict mode. Call it with the unit whose kernels the test covers."""
    units = []
    if not EMULATED:
        yield units.append
        return
    emulation = request.getfixturevalue("emulation")
    emulation.set("MODE", request.param)
    yield units.append
    launches = emulation.launches()
    for unit in units:
        kernels = declarations.kernels_in(declarations.inlined(f"{unit}.cu"))
        assert {f"{request.param}:{name}" for name in kernels} <= launches
