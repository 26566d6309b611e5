"""A machine without CUDA loses nothing but the GPU, and is told what is missing."""

import subprocess
import sys

import numpy as np
import pytest

import liftcore as lc
from liftcore.cli import main
from liftcore.core import devices
from liftcore.runtime.cuda import discovery

COST = np.random.default_rng(0).random((6, 7, 3))


@pytest.fixture(autouse=True)
def bare_machine(auto_means_cpu, monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "FEWEST_GPU_CELLS", 0)
    monkeypatch.setattr(discovery, "DRIVER", str(tmp_path / "libcuda.so.1"))
    monkeypatch.setattr(discovery, "DEVICE_FILES", tmp_path)
    monkeypatch.setattr(discovery, "TOOLKITS", ())
    monkeypatch.setitem(sys.modules, "pycuda", None)
    for variable in "PATH", "CUDA_HOME", "CUDA_PATH", "CUDA_VISIBLE_DEVICES":
        monkeypatch.delenv(variable, raising=False)


def test_importing_loads_no_cuda():
    script = "import sys, liftcore.cli; sys.exit('pycuda' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_first_solve_imports_nothing_but_its_kernels():
    script = (
        "import sys, liftcore as lc; before = set(sys.modules); "
        "lc.Lifting([[[0, 1], [1, 0]]] * 2, lc.TV(0.1), device='cpu').solve(); "
        "print(*(name for name in set(sys.modules) - before if 'cython' not in name))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {name.rpartition(".")[0] for name in loaded} == {"liftcore.runtime.cpu"}


def test_all_that_is_missing_is_named():
    with pytest.raises(
        RuntimeError, match=r"driver is missing.*pip install pycuda.*nvcc is missing"
    ):
        lc.Lifting(COST, lc.TV(1), device="cuda")


def test_auto_speaks_only_if_there_is_a_gpu(tmp_path, recwarn):
    assert lc.Lifting(COST, lc.TV(1)).solve().device == "cpu"
    assert not recwarn
    (tmp_path / "nvidia0").touch()
    with pytest.warns(RuntimeWarning, match="using the CPU, because .*driver is missing") as caught:
        assert lc.Lifting(COST, lc.TV(1)).solve().device == "cpu"
    assert caught[0].filename == __file__


def test_a_tensor_that_keeps_its_memory_is_named():
    class NeedsGradients:
        @property
        def __cuda_array_interface__(self):
            raise RuntimeError("use detach() first")

    with pytest.raises(TypeError, match=r"cost does not lend its GPU memory: use detach"):
        lc.Lifting(NeedsGradients(), lc.TV(1))


def test_doctor(capsys, tmp_path):
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    for fact in lc.__version__, np.__version__, "portable", "threads", "driver is missing":
        assert fact in printed
    (tmp_path / "nvidia0").touch()
    assert main(["doctor"]) == 1
