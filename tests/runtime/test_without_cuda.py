"""A machine without CUDA loses nothing but the GPU, and is told what is missing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import liftcore as lc
from liftcore.cli import main
from liftcore.core import devices
from liftcore.runtime.cuda import discovery, nvcc

COST = np.random.default_rng(0).random((6, 7, 3))


@pytest.fixture(autouse=True)
def bare_machine(auto_means_cpu, monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "FEWEST_GPU_CELLS", 0)
    monkeypatch.setattr(discovery, "DRIVER", str(tmp_path / "libcuda.so.1"))
    monkeypatch.setattr(discovery, "DEVICE_FILES", tmp_path)
    monkeypatch.setattr(nvcc, "TOOLKITS", ())
    monkeypatch.setattr(sys, "path", [p for p in sys.path if not Path(p, "nvidia").exists()])
    monkeypatch.setattr(devices, "STARTING_SECONDS", 0)
    monkeypatch.setattr(devices, "COMPILING_SECONDS", 0)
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


def fake_nvcc(folder, script="echo V12.4.1 sm_70 sm_90"):
    (folder / "bin").mkdir(parents=True)
    (folder / "bin/nvcc").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "bin/nvcc").chmod(0o755)
    return str(folder / "bin/nvcc")


def test_cuda_home_wins_over_the_path_and_that_over_pip(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    assert fake_nvcc(tmp_path / "nvidia/cu13") == nvcc.find()
    monkeypatch.setenv("PATH", str(tmp_path / "path/bin"))
    assert fake_nvcc(tmp_path / "path") == nvcc.find()
    monkeypatch.setenv("CUDA_HOME", str(tmp_path / "home"))
    assert fake_nvcc(tmp_path / "home") == nvcc.find()
    assert nvcc.working()[1:] == ("12.4.1", (12, 4), [70, 90])


@pytest.mark.parametrize("script", ["echo no libnvvm >&2; exit 3", "echo hello", "kill -9 $$"])
def test_a_broken_nvcc_is_named(script, tmp_path, monkeypatch, capsys):
    path = fake_nvcc(tmp_path, script)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    (tmp_path / "nvidia0").touch()
    with pytest.warns(RuntimeWarning, match=f"using the CPU, because .*{path} does not"):
        assert lc.Lifting(COST, lc.TV(1)).solve().device == "cpu"
    assert main(["doctor"]) == 1 and f"{path} does not" in capsys.readouterr().out


@pytest.mark.parametrize(
    "capability, driver, outcome",
    [
        (86, 12040, ("cubin", "sm_86")),
        (89, 12000, ("cubin", "sm_86")),
        (120, 12080, ("ptx", "compute_90")),
        (120, 12020, "newer than the driver"),
        (86, 11080, "newer than the driver, which is for CUDA 11.8"),
        (61, 12040, "no longer builds for sm_61"),
    ],
)
def test_what_is_built_for_a_device(capability, driver, outcome):
    compiler = nvcc.Nvcc("nvcc", "12.4.1", (12, 4), [70, 80, 86, 90])
    if isinstance(outcome, tuple):
        assert nvcc.target_for(compiler, capability, driver) == outcome
    else:
        with pytest.raises(RuntimeError, match=outcome):
            nvcc.target_for(compiler, capability, driver)


def test_a_host_tensor_that_only_speaks_dlpack():
    class Lender:
        def __dlpack__(self, **options):
            return COST.__dlpack__(**options)

        def __dlpack_device__(self):
            return COST.__dlpack_device__()

    assert (
        lc.Lifting(Lender(), lc.TV(1)).solve().energy == lc.Lifting(COST, lc.TV(1)).solve().energy
    )
