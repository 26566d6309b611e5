import os
import signal
from pathlib import Path

import pytest

from liftcore.core import devices
from liftcore.runtime import cpu
from liftcore.solvers.lifting import cpu_layouts
from liftcore.solvers.multigrid import direct

pytest_plugins = ["tests.runtime.cuda_fixtures", "tests.runtime.sanitizers"]


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and "LIFTCORE_TEST_ALL_VARIANTS" not in os.environ:
        pytest.skip("slow: run `make test-thorough`, or `make test-variants` for CUDA")


@pytest.fixture(autouse=True)
def auto_means_cpu(monkeypatch):
    """Also on a machine with a GPU. The CUDA tests name their devices."""
    monkeypatch.setattr(devices, "FEWEST_GPU_CELLS", float("inf"))


@pytest.fixture(autouse=True)
def one_thread_unless_asked(monkeypatch):
    """Where test runs share the cores, threads that wait for each other would waste them."""
    if "LIFTCORE_TEST_SIDE_BY_SIDE" in os.environ:
        select = devices.select_threads
        monkeypatch.setattr(devices, "select_threads", lambda n: select(1 if n is None else n))


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored, and Python leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def use_build(level, monkeypatch):
    if level not in cpu.supported_levels():
        pytest.skip(f"{level} is not built, or this processor lacks it")
    monkeypatch.setenv("LIFTCORE_SIMD", level)


@pytest.fixture(params=["avx512", "avx2", "portable"])
def simd(request, monkeypatch):
    """Runs a test on each build of the kernels."""
    use_build(request.param, monkeypatch)
    return request.param


@pytest.fixture(params=["avx512", "avx2", "portable", "single pixels"])
def tiles(request, monkeypatch):
    """Forces each build's tiles, and those of one pixel, whatever the grid's size."""
    single = request.param == "single pixels"
    if not single:
        use_build(request.param, monkeypatch)
    monkeypatch.setattr(cpu_layouts, "MOST_PADDING", 0 if single else 1e9)


@pytest.fixture
def cycles_only(monkeypatch):
    """Multigrid solves no box directly."""
    monkeypatch.setattr(direct, "is_quick", lambda shape, closed: False)


@pytest.fixture
def data():
    folder = Path(os.environ.get("LIFTCORE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the benchmark data: set LIFTCORE_DATA, see docs/benchmarks.md")
    return folder


@pytest.fixture(autouse=True)
def what_the_file_needs(request):
    """A file's name says whether its tests need CUDA or the sanitized build."""
    for start, fixture in ("test_cuda", "gpu"), ("test_sanitized", "sanitized"):
        if request.path.name.startswith(start):
            request.getfixturevalue(fixture)
