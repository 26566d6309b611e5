"""Starts tests/runtime/ranks, and the command line, under mpiexec."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import liftcore as lc
from liftcore.cli import main
from tests import scenes

ROOT = Path(__file__).parents[2]


def launch(ranks, *arguments):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable, "-m"]
    return subprocess.run(
        [*command, *arguments], capture_output=True, text=True, timeout=280, cwd=ROOT
    )


def check_on_ranks(ranks, *selection):
    done = launch(ranks, "pytest", "-xq", "--tb=short", "-p", "no:cacheprovider", *selection)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
    assert "skipped" not in done.stdout


@pytest.mark.parametrize(
    "ranks, chosen",
    [
        (2, "agreement"),
        (3, "failures or tv or flow or joint or shape1"),
        (4, "tv or pieces or shape0"),
    ],
)
def test_on_ranks(ranks, chosen):
    check_on_ranks(ranks, "tests/runtime/ranks", "-k", f"({chosen}) and not gpus")


def test_stereo_on_the_command_line(tmp_path):
    left, right = scenes.box_pair()[:2]
    np.save(tmp_path / "left.npy", left)
    np.save(tmp_path / "right.npy", right)
    line = ["liftcore", "stereo", tmp_path / "left.npy", tmp_path / "right.npy", "--json", "-o"]
    done = launch(4, *line, tmp_path / "out.npy", "--disparities", "0", "15")
    alone = lc.stereo(left, right, (0, 15))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["energy"] == pytest.approx(alone.energy, rel=1e-3)
    assert np.mean(np.abs(np.load(tmp_path / "out.npy") - alone.solution) < 0.5) > 0.98

    done = launch(2, *line, tmp_path / "missing" / "out.npy")
    assert done.returncode != 0
    assert done.stderr.count("cannot be written") == 1


def test_a_launcher_without_mpi4py_gives_the_command(monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    assert main(["stereo", "a.png", "b.png", "-o", "c.pfm"]) == 1
    assert "pip install mpi4py" in capsys.readouterr().err
