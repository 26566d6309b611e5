"""The masks, the found range and the depth of `liftcore stereo`."""

import json

import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image

from liftcore.cli import main
from liftcore.cli.inputs import byte_count
from tests import scenes

PAIR = ["stereo", "left.png", "right.png", "-o", "out.npy"]


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *pair, truth = scenes.box_pair()
    for name, image in zip(("left", "right"), pair, strict=True):
        Image.fromarray(image).save(f"{name}.png")
    (tmp_path / "calib.txt").write_text(
        "cam0=[50 0 9; 0 50 9; 0 0 1]\ndoffs=0\nbaseline=2\nwidth=240\nheight=120"
    )
    return truth


def test_from_two_images_to_a_cloud(truth, capsys):
    rig = "--focal 50 --baseline 2 --depth z.npy --cloud c.ply --valid v.png --confidence c.png"
    assert main([*PAIR, *rig.split(), "--json", "--memory", "1G"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["disparities"][0] <= 3 and 11 <= figures["disparities"][1] < 20
    assert (figures["bound_for"], figures["vertical_offset"]) == ("full", 0)
    assert np.median(np.abs(np.load("z.npy") * truth / 100 - 1)) < 0.02
    assert len(trimesh.load("c.ply").vertices) == np.count_nonzero(Image.open("v.png"))
    assert np.median(Image.open("c.png")) > 200


def test_each_way_of_masking():
    grey = np.array(Image.open("left.png").convert("L"), np.float32)
    grey[0], grey[1], grey[2] = -9999.9, np.nan, -1
    tifffile.imwrite("left.tif", grey, extratags=[(42113, "s", 0, "-9999.9")])
    Image.open("right.png").convert("L").save("right.png")
    Image.fromarray(np.indices(grey.shape)[0] != 3).save("mask.png")
    line = "stereo left.tif right.png -o out.png --missing -1 --left-mask mask.png"
    assert main(line.split()) == 0
    stored = np.array(Image.open("out.png"))
    assert not stored[:4].any() and stored[4:].all()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--depth z.pfm", "need either --calibration, or --focal and --baseline"),
        ("--cloud z.ply --focal 3", "need either"),
        ("--focal 3 --baseline 1", "only used for --depth or --cloud"),
        ("--calibration calib.txt --depth z.pfm", "240x120 pixels, not 120x60"),
        ("--focal 1 --baseline 1 --cloud z.obj", "z.obj: "),
        ("--confidence out.npy", "would overwrite"),
        ("--memory 10k", "memory allows 10,000"),
    ],
)
def test_bad_flags_are_named(flags, words, capsys):
    assert main([*PAIR, *flags.split()]) == 1
    assert words in capsys.readouterr().err


def test_sizes():
    assert [*map(byte_count, ["2G", "1.5gb", "300M", "1e9", "7B"])] == [2e9, 1.5e9, 3e8, 1e9, 7]


def write_sequence(tmp_path, names=("f2", "f10")):
    for side in "left", "right":
        (tmp_path / side).mkdir()
        (tmp_path / side / "timestamps.txt").write_text("0")
    for ground, name in enumerate(names, 2):
        for side, image in zip(("left", "right"), scenes.box_pair(ground), strict=False):
            Image.fromarray(image).save(tmp_path / side / f"{name}.png")


@pytest.mark.parametrize("pair", ["left right", "left/f*.png right/*.png"])
def test_many_pairs(pair, tmp_path, capsys):
    write_sequence(tmp_path)
    assert main(f"stereo {pair} -o d_{{}}.npy --valid v_{{}}.png --json".split()) == 0
    lines = [*map(json.loads, capsys.readouterr().out.splitlines())]
    assert [line["left"] for line in lines] == ["left/f2.png", "left/f10.png"]
    for ground, name in enumerate(("f2", "f10"), 2):
        assert np.median(np.load(f"d_{name}.npy")).round() == ground
        assert np.mean(Image.open(f"v_{name}.png")) > 200


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("left right -o d.npy", "d.npy: needs {} in its name"),
        ("left right/f2* -o {}.npy", "gives 1 images, but left gives 2"),
        ("left right.png -o {}.npy", "both must be folders or patterns"),
        ("left gone* -o {}.npy", "gone*: matches no file"),
        ("left right -o right/{}.png", "would overwrite an input"),
    ],
)
def test_a_bad_sequence_is_refused_before_any_work(line, words, tmp_path, capsys):
    write_sequence(tmp_path)
    assert main(["stereo", *line.split()]) != 0
    assert words in capsys.readouterr().err and not list(tmp_path.glob("*.npy"))


def test_a_folder_for_each_scene(tmp_path):
    for scene in "a", "b":
        (tmp_path / scene).mkdir()
        for side in "left", "right":
            (tmp_path / scene / f"{side}.png").write_bytes((tmp_path / f"{side}.png").read_bytes())
    assert main(["stereo", "*/left.png", "*/right.png", "-o", "{}.npy", "--quiet"]) == 0
    assert sorted(path.name for path in tmp_path.glob("*.npy")) == ["a_left.npy", "b_left.npy"]


def test_frames_that_are_out_of_step_are_refused(tmp_path, capsys):
    write_sequence(tmp_path)
    (tmp_path / "right/f10.png").rename(tmp_path / "right/f1.png")
    assert main(["stereo", "left", "right", "-o", "{}.npy"]) != 0
    assert "f2.png: would be paired with right/f1.png" in capsys.readouterr().err
