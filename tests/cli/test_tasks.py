"""The subcommands for images and volumes, and the files that they read and write."""

import json
import os
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from bench.problems import phase_surface, wrapped, wrong_sheets
from liftcore.cli import main
from liftcore.io import arrays
from tests import scenes

BALL = np.linalg.norm(np.indices((12, 20, 24)) - 8, axis=0) < 6
AFFINE = np.array([[0, -1, 0, 5], [1, 0, 0, 7], [0, 0, 1.5, 9], [0, 0, 0, 1]])


def run(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    volume = (900 + 500 * BALL + np.random.default_rng(0).normal(0, 60, BALL.shape)).astype("u2")
    nibabel.save(nibabel.Nifti1Image(volume, AFFINE), "ball.nii.gz")
    tifffile.imwrite("ball.tif", volume)
    np.save("ball.npy", volume)
    Image.fromarray(volume[8]).save("disc.png")


@pytest.mark.parametrize("name", ["ball.nii.gz", "ball.tif", "ball.npy"])
def test_segments_a_volume(name, capsys):
    assert main(["segment", name, "-o", f"o{name}", "--json", "--preview", "look.png"]) == 0
    assert json.loads(capsys.readouterr().out)["classes"] == pytest.approx([900, 1400], abs=20)
    assert np.array_equal(arrays.read_array(Path(f"o{name}")).values, BALL)
    assert Image.open("look.png").size == (24, 20)
    if name == "ball.nii.gz":
        assert np.array_equal(nibabel.load(f"o{name}").affine, AFFINE)


def test_painted_scribbles_and_a_mask():
    marks, mask = np.zeros((20, 24, 3), np.uint8), np.ones((20, 24), bool)
    marks[8, 6:10], marks[18], mask[0] = (255, 0, 0), (0, 255, 0), False
    Image.fromarray(marks).save("marks.png")
    Image.fromarray(mask).save("mask.png")
    assert run("segment disc.png --scribbles marks.png --mask mask.png -o o.png") == 0
    assert np.array_equal(Image.open("o.png"), np.where(mask, ~BALL[8], 255))


@pytest.mark.parametrize("name", ["o.png", "o.pfm", "o.TIF", "o.nii"])
def test_denoises_a_depth_image_with_holes(name):
    depth = np.array(Image.open("disc.png"))
    depth[15:18, 15:20] = 0
    Image.fromarray(depth).save("holes.png")
    assert main(["denoise", "holes.png", "--missing", "0", "-o", name]) == 0
    clean = arrays.read_array(Path(name)).values
    assert clean.dtype == (np.uint16 if name == "o.png" else np.float32)
    assert np.quantile(np.abs(clean - (900 + 500 * BALL[8])), 0.95) < 80
    assert np.abs(clean[15:18, 15:20] - 900.0).max() < 80


@pytest.mark.parametrize("name", ["o.png", "o.pfm", "o.tif"])
def test_colour_stays_colour(name):
    image = scenes.box_pair()[0]
    Image.fromarray(image).convert("RGBA").save("colour.png")
    assert main(["denoise", "colour.png", "--weight", "0", "-o", name]) == 0
    assert np.allclose(arrays.read_array(Path(name)).values, image)


def test_unwraps_echoes_in_a_scanners_units(capsys):
    truth = phase_surface("volume", 60)[..., None] * [0.5, 1]
    stored = np.floor(wrapped(truth, 0.1) / np.pi * 4096).astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(stored, AFFINE), "phase.nii")
    np.save("magnitude.npy", np.ones(truth.shape[:3]))
    assert run("unwrap-phase phase.nii --magnitude magnitude.npy -o o.nii --time-limit 99") == 0
    assert "phase.nii wraps every 8192," in capsys.readouterr().err
    solution = nibabel.load("o.nii").get_fdata()
    assert [wrong_sheets(solution[..., e], truth[..., e]) for e in (0, 1)] == [0, 0]


def test_depth_from_frames_or_pages():
    stack, depth, sharp = scenes.focal_stack(64, 4)
    stack = (stack * 255).round().astype(np.uint8)
    for k, frame in enumerate(stack):
        Image.fromarray(frame).save(f"{k}.png")
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    assert run("depth-from-focus 0.png 1.png 2.png 3.png -o a.npy --all-in-focus a.png") == 0
    assert main(["depth-from-focus", "stack.tif", "-o", "b.npy", "--all-in-focus", "b.jpg"]) == 0
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    assert np.median(np.abs(np.load("a.npy") - depth)) < 0.3
    for name in "a.png", "b.jpg":
        assert np.median(np.abs(np.array(Image.open(name)) - 255 * sharp)) < 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("segment ball.npy -o o.png", "o.png: cannot hold shape (12, 20, 24)"),
        ("segment ball.npy -o ball.npy", "would overwrite an input"),
        ("segment ball.npy -o o.npy --mask disc.png", "disc.png: has shape (20, 24), but ball.npy"),
        ("segment disc.png -o o.npy --scribbles disc.png --intensities 1 2", "one for each class"),
        ("segment nan.npy -o o.npy", "nan.npy: image must be finite"),
        ("segment cut.nii -o o.npy", "cut.nii: its header promises"),
        ("segment cut.nii.gz -o o.npy", "cut.nii.gz: "),
        ("segment ball.npy -o o.npy --spacing 1 2", "spacing must be a number, or one for each"),
        ("denoise nan.npy -o o.png", "a PNG cannot hold these float64 values"),
        ("denoise gone.nii -o o.npy", "gone.nii: No such file"),
        ("unwrap-phase disc.png -o o.png", "a PNG cannot hold these float32 values"),
        ("unwrap-phase disc.png -o o.npy --period 0", "--period must be above 0"),
        ("depth-from-focus disc.png -o o.npy", "disc.png: is a single image"),
        ("depth-from-focus disc.png nan.npy -o o.npy", "nan.npy must be finite"),
    ],
)
def test_errors_are_one_line_and_write_nothing(line, message, capsys):
    np.save("nan.npy", np.full((2, 3), np.nan))
    Path("cut.nii").write_bytes(nibabel.load("ball.nii.gz").to_bytes()[:900])
    Path("cut.nii.gz").write_bytes(Path("ball.nii.gz").read_bytes()[:900])
    before = sorted(os.listdir())
    assert run(line) == 1
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert sorted(os.listdir()) == before


def test_a_missing_library_gives_its_pip_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert main(["segment", "ball.npy", "-o", "o.nii"]) == 1
    assert (
        "o.nii: this file needs a further library: pip install nibabel" in capsys.readouterr().err
    )
