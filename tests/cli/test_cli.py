import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from liftcore.cli import main
from liftcore.solvers.labelling.message_passing import MessagePassing
from tests import scenes

COMMAND = ["stereo", "left.png", "right.png", "--disparities", "0", "15"]


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    left, right, truth = scenes.box_pair()
    Image.fromarray(left).save("left.png")
    Image.fromarray(right).save("right.png")
    Image.fromarray((truth * 4).astype(np.uint8)).save("truth.png")
    return truth


def test_the_installed_command(truth):
    program = Path(sys.executable).with_name("liftcore")
    extra = ["-o", "d.npy", "--json", "--truth", "truth.png", "--truth-scale", "4"]
    done = subprocess.run([program, *COMMAND, *extra], capture_output=True, check=True)
    figures = json.loads(done.stdout)
    assert not done.stderr
    assert figures["status"] == "converged"
    assert figures["lower_bound"] <= figures["energy"]
    assert figures["mean_error"] == pytest.approx(abs(np.load("d.npy") - truth).mean(), rel=1e-4)
    assert figures["bad_2"] < 1


def test_pictures(truth, capsys):
    assert main([*COMMAND, "-o", "größe $(x).png", "--preview", "p.png", "--valid", "v.png"]) == 0
    assert "lower bound" in capsys.readouterr().out
    kitti, preview, valid = (np.array(Image.open(n)) for n in ("größe $(x).png", "p.png", "v.png"))
    assert np.median(abs(kitti / 256 - truth)) < 0.1
    assert preview.shape == (*truth.shape, 3)
    assert preview[30, 60].sum() > preview[5, 5].sum()
    assert (valid[30, 60], valid[30, 46]) == (255, 0)


def test_negative_range(truth):
    assert (
        main(["stereo", "right.png", "left.png", "--disparities", "-15", "0", "-o", "d.npy"]) == 0
    )
    assert np.median(np.load("d.npy")) == pytest.approx(-3, abs=0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gone.png right.png -o d.pfm", "gone.png: No such file"),
        ("left.png text.png -o d.pfm", "text.png: it is not an image"),
        ("left.png small.npy -o d.pfm", "small.npy: has 3x2 pixels, but left.png has 120x60"),
        ("left.png nan.npy -o d.pfm", "nan.npy: right has no pixel left"),
        ("left.png right.png -o d.txt", "d.txt: the name must end in"),
        ("left.png right.png -o nowhere/d.pfm", "nowhere/d.pfm: cannot be written"),
        ("left.png right.png -o left.png", "would overwrite an input"),
        ("left.png right.png -o d.png --disparities -4 9", "KITTI PNG holds disparities from 0"),
        ("left.png right.png -o d.pfm --disparities 9 4", "disparities must be (lowest, highest)"),
        ("left.png right.png -o d.pfm --truth truth.png", "give --truth-scale"),
        ("left.png right.png -o d.pfm --truth small.npy", "small.npy: has 3x2 pixels"),
        ("left.png right.png -o d.pfm --threads 0", "threads must be 1 or more"),
        ("a\x1b[2Jb.png right.png -o d.pfm", r"a\x1b[2Jb.png"),
    ],
)
def test_errors_are_one_line_and_write_nothing(line, message, capsys):
    Path("text.png").write_text("hello")
    np.save("small.npy", np.ones((2, 3)))
    np.save("nan.npy", np.full((scenes.HEIGHT, scenes.WIDTH), np.nan))
    before = sorted(os.listdir())
    assert main(["stereo", *line.split()]) == 1
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("has_answer", [False, True])
def test_ctrl_c_saves_what_there_is(has_answer, monkeypatch, capsys):
    advance = MessagePassing.advance

    def interrupting(self, iterations, tol):
        if not has_answer or (tol == 0 and self.bound > 0):
            signal.raise_signal(signal.SIGINT)
        return advance(self, iterations, tol)

    monkeypatch.setattr(MessagePassing, "advance", interrupting)
    assert main([*COMMAND, "-o", "d.npy", "--tol", "0"]) == 130
    assert Path("d.npy").exists() == has_answer
    assert ("so far is saved" in capsys.readouterr().err) == has_answer
