"""The files test_cuda*.py run on a GPU or the emulated driver: `make test-cuda` sets either up."""

import ctypes
import gc
import os

import pytest

from bench.emulated_driver import EmulatedDriver
from liftcore.runtime import declarations
from liftcore.runtime.cuda.gpu import open_gpu

EMULATED = "LIFTCORE_EMULATED_DRIVER" in os.environ


@pytest.fixture
def gpu():
    if "LIFTCORE_TEST_CUDA" not in os.environ:
        pytest.skip("needs CUDA: run `make test-cuda`")
    yield (opened := open_gpu(0))
    try:
        opened.synchronize()  # a kernel that nothing waited for may still fail
    finally:
        if EMULATED:
            forget_faults()


def forget_faults():
    ctypes.CDLL("libcuda.so.1").emulated_forget_faults()


class Emulation(EmulatedDriver):
    def __init__(self, monkeypatch):
        super().__init__()
        self._monkeypatch = monkeypatch

    def set(self, name, value):
        self._monkeypatch.setenv(f"LIFTCORE_EMULATED_{name}", str(value))


@pytest.fixture
def emulation(gpu, monkeypatch):
    if not EMULATED:
        pytest.skip("looks into the emulated driver, and this is a real GPU")
    gc.collect()
    return Emulation(monkeypatch)


@pytest.fixture(params=["shuffled", "checked"] if EMULATED else ["real"])
def must_launch(request, monkeypatch):
    """Runs a test in each strict mode, of which only the first fuses multiply and add. Call it with
    the unit whose kernels the test covers."""
    units = []
    if not EMULATED:
        yield units.append
        return
    emulation = request.getfixturevalue("emulation")
    emulation.set("MODE", request.param)
    yield units.append
    launches = {(launch.mode, launch.kernel) for launch in emulation.launches()}
    for unit in units:
        kernels = declarations.kernels_in(declarations.inlined(f"{unit}.cu"))
        assert {(request.param, name) for name in kernels} <= launches
