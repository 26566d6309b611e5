import os
from pathlib import Path

import pytest

from liftcore.backends import cpu


@pytest.fixture(params=["avx512", "avx2", "portable"])
def simd(request, monkeypatch):
    """Runs a test on each build of the kernels."""
    if request.param not in cpu.supported_levels():
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("LIFTCORE_SIMD", request.param)
    return request.param


@pytest.fixture(params=["wide tiles", "single pixels"])
def tiles(request, monkeypatch):
    """Forces each layout, whatever the grid's size."""
    monkeypatch.setattr(cpu.tiling, "MOST_PADDING", 1e9 if request.param == "wide tiles" else 0)


@pytest.fixture
def data():
    folder = Path(os.environ.get("LIFTCORE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the Middlebury data: set LIFTCORE_DATA, see docs/benchmarks.md")
    return folder
