"""These tests run on a GPU, or on the emulated driver: `make test-cuda` sets either up."""

import ctypes
import gc
import os

import pytest

from liftcore.runtime.cuda import sources
from liftcore.runtime.cuda.gpu import open_gpu

EMULATED = "LIFTCORE_EMULATED_DRIVER" in os.environ


@pytest.fixture(autouse=True)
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
    """Runs a test in each strict mode. Call it with the variant whose kernels the test covers."""
    variants = []
    if not EMULATED:
        yield variants.append
        return
    emulation = request.getfixturevalue("emulation")
    emulation.set("MODE", request.param)
    yield variants.append
    launches = emulation.launches()
    for variant in variants:
        kernels = sources.signatures(sources.source_of(variant))
        assert {f"{request.param}:{name}" for name in kernels} <= launches
