"""The files test_sanitized.py take each kernel through rims, masks and both precisions.

They load the build of `make test-sanitized`, in which a finding ends the process. Other tests check
the answers.
"""

import ctypes
import sys
from pathlib import Path

import numpy as np
import pytest

import liftcore as lc
from bench.catalogue import CASES, noise, scene
from liftcore.core import precision
from liftcore.runtime import cpu
from liftcore.solvers.lifting import cpu_layouts

BUILD = Path(__file__).parents[2] / "build/sanitized/liftcore/runtime/cpu"
PROCESS = ctypes.CDLL(None)


def allocator(missing_bytes=0):
    """The real one asks for more than it needs, where an overflow would go unseen."""

    def exact_zeros(count, dtype, cleared=True):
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


@pytest.fixture
def sanitized(monkeypatch):
    if not hasattr(PROCESS, "__asan_init"):
        pytest.skip("needs the sanitizers: run `make test-sanitized`")
    monkeypatch.setattr(cpu, "__path__", [str(BUILD)])
    monkeypatch.setattr(cpu, "supported_levels", lambda: ["portable"])
    assert Path(cpu.Cpu(1)._build.__file__).parent == BUILD
    use_allocator(monkeypatch, allocator())


GRIDS = (7,), (6, 9), (3, 5, 6)


on_grids = pytest.mark.parametrize("grid", GRIDS, ids=str)
on_pictures = pytest.mark.parametrize("grid", [(1, 1), (2, 5), (9, 37)], ids=str)


def check(solver, iterations):
    result = solver.solve(tol=0, max_iter=iterations)
    assert result.energy < np.inf
    assert result.lower_bound is None or result.lower_bound <= result.energy


def labelled(grid, *labels):
    cost = noise((*grid, *labels)) * 1.0
    cost[..., -1][noise(cost.shape[:-1], seed=1) < 20] = np.inf
    return cost, noise(grid, seed=2) > 10, 10 + noise(grid, seed=3) / 5


def terms(weight, isotropic, **more):
    yield from (lc.TV(weight, isotropic, **more), lc.Huber(weight, 1.5, isotropic, **more))
    yield from (lc.Quadratic(weight, isotropic, **more), lc.Lipschitz(1.5, isotropic, **more))


def check_task(name, grid, **more):
    result = CASES[name].run(CASES[name].arguments(grid) | more, max_iter=2)
    assert np.isfinite(result.solution).all()


def holed(grid):
    return np.where(noise((*grid, 2)) < 10, np.nan, scene(grid, 2))


@pytest.fixture(params=["tiles", "single pixels"])
def layout(request, monkeypatch):
    """A gap that seems to stall makes the solvers widen their numbers."""
    monkeypatch.setattr(cpu_layouts, "MOST_PADDING", 1e9 if request.param == "tiles" else 0)
    monkeypatch.setattr(precision.StallWatch, "stalled", property(lambda self: self._waited > 0))
