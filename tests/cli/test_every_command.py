"""What holds for every subcommand. Each runs the example of its --help."""

import json
import os
import re
import signal
from pathlib import Path

import nibabel
import numpy as np
import OpenEXR
import pytest
import trimesh
from PIL import Image

from bench.animals import ball
from bench.catalogue import CASES, TASKS, scene
from liftcore.cli import main
from liftcore.core.loop import Solver
from tests.package import interface

RENAMED = {"optical_flow": "flow", "match_shapes": "match"}
COMMANDS = [RENAMED.get(name, name.replace("_", "-")) for name in TASKS]
GRID = 16, 24


def help_of(capsys, *command):
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    return capsys.readouterr().out


def write_input(path):
    scan = CASES["fit_tensors"].arguments((5, 4, 3))
    if path.suffix in (".bval", ".bvec"):
        np.savetxt(path, scan[f"{path.suffix[1:]}s"].T)
    elif ".nii" in path.suffixes:
        volume = scan["dwi"] if path.name.startswith("dwi") else scene((6, *GRID)) / 16
        nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), path)
    elif path.suffix in (".obj", ".ply"):
        trimesh.Trimesh(*ball(10, len(path.name))).export(path)
    elif path.suffix == ".exr":
        OpenEXR.File({}, {"RGB": scene(GRID, 3).astype("f4")}).write(str(path))
    elif path.suffix == ".npy":
        values = scene(GRID)
        if path.stem.startswith("sino"):
            values[[0, -1]] = 0  # a sample that overhangs the detector draws a warning
        np.save(path, values)
    else:
        pixels = np.roll(scene(GRID), sum(path.name.encode()) % 5, 1)
        Image.fromarray(pixels // 80 if path.stem == "holes" else pixels).save(path)


@pytest.fixture(params=COMMANDS)
def example(request, tmp_path, monkeypatch, capsys):
    """Return its words and its input files, which are made. Outputs come from -o on."""
    monkeypatch.chdir(tmp_path)
    line = re.search(r"example:\n  liftcore (.*)", help_of(capsys, request.param))[1]
    line = line.replace("40 30 400 360", "4 3 20 12")  # a box that fits the small image
    words = line.replace("stack/*.jpg", "near.jpg far.jpg").split()
    assert words[0] == request.param
    inputs = [Path(word) for word in words[: words.index("-o")] if re.search(r"\.[a-z]", word)]
    for path in inputs:
        write_input(path)
    return words + ["--weight", "0.1"] * (words[0] == "fit-tensors"), inputs


def test_the_list_is_complete(capsys):
    assert set(re.findall(r"(?m)^    ([\w-]+)", help_of(capsys))) == {*COMMANDS, "solve", "doctor"}
    assert "example:\n  liftcore doctor" in help_of(capsys, "doctor")


def test_ctrl_c_saves_the_answer_so_far(example, monkeypatch, capsys):
    (words, _), iterate = example, Solver._iterate

    def interrupted(self, options, *others):
        if options.callback is not None:
            options.callback.should_stop()  # as after a first batch
            if not sent:
                sent.append(signal.raise_signal(signal.SIGINT))
        return iterate(self, options, *others)

    sent = []
    monkeypatch.setattr(Solver, "_iterate", interrupted)
    assert main([*words, "--tol", "0"]) == 130
    assert "the best answer so far is saved" in capsys.readouterr().err
    for word in words[words.index("-o") :]:
        assert not re.search(r"\.[a-z]", word) or Path(word).stat().st_size
    assert not list(Path().glob(".*"))


def test_bad_files_are_named_before_the_solve(example, monkeypatch, capsys):
    words, inputs = example
    monkeypatch.setattr(Solver, "solve", lambda *_, **__: pytest.fail("it solved"))

    def refused(line, path):
        before = sorted(os.listdir())
        assert main(line) == 1
        (printed,) = capsys.readouterr().err.splitlines()
        assert printed.startswith(f"liftcore: error: {path}: ")
        assert sorted(os.listdir()) == before

    for place, word in enumerate(words):
        if place > words.index("-o") and re.search(r"\.[a-z]", word):
            refused([*words[:place], f"nowhere/{word}", *words[place + 1 :]], f"nowhere/{word}")
    for path in inputs:
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 3])
        refused(words, path)
        path.write_bytes(whole)


def test_the_released_json_keys_stay(example, capsys):
    words, _ = example
    assert main([*words, "--json", "--max-iter", "3"]) == 0
    released = interface.released()["json"][words[0]].split()
    assert json.loads(capsys.readouterr().out).keys() >= set(released)
