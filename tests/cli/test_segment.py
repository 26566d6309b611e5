"""`liftcore segment` for photographs, painted strokes and probabilities."""

import json

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import liftcore as lc
from liftcore.cli import main
from liftcore.cli.scribbles import read_scribbles
from tests.segment.test_learning import BALL, BOX, IMAGE, STROKES
from tests.segment.test_probabilities import MAPS, TRUTH


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(IMAGE).save("photo.png")


def run(words):
    return main(["segment", *words.split(), "--json"])


def painted(colours, blur):
    cover = [
        ndimage.gaussian_filter(ndimage.maximum_filter(np.equal(STROKES, i), 5) * 1.0, blur)
        for i in (0, 1)
    ]
    return sum(
        np.multiply.outer(c, colour) for c, colour in zip(cover, colours, strict=True)
    ).astype(np.uint8)


def test_a_box_and_its_overlay(capsys):
    assert run(f"photo.png --box {' '.join(map(str, BOX))} -o o.png --preview look.png") == 0
    assert np.mean(np.not_equal(Image.open("o.png"), BALL)) < 0.003
    assert json.loads(capsys.readouterr().out)["fit"] == "mixtures"
    look = np.array(Image.open("look.png"), float)
    tints = [(look - 0.65 * IMAGE)[part].mean(0) for part in (BALL, ~BALL)]
    assert np.corrcoef(look[~BALL, 0], IMAGE[~BALL, 0])[0, 1] > 0.8
    assert np.abs(tints[0] - tints[1]).max() > 40


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize("blur", [0, 0.6, 2])
@pytest.mark.parametrize(
    "colours", [[(255, 0, 0), (0, 255, 0)], [(0, 0, 200), (255, 255, 255)], [120, 255]]
)
def test_the_shades_of_a_soft_brush_are_no_classes(colours, blur, suffix, tmp_path):
    Image.fromarray(painted(colours, blur)).save(path := tmp_path / f"marks.{suffix}", quality=90)
    marks = read_scribbles(path, lc.io.Raster(BALL), "photo.png", None)
    assert marks.max() == 1 and np.mean((marks == STROKES)[STROKES >= 0]) > 0.95
    assert np.array_equal(marks[marks >= 0], BALL[marks >= 0])


def test_thin_classes_of_an_index_image_stay(tmp_path):
    indices = np.tile(np.arange(160, dtype=np.uint8) % 4, (120, 1))
    Image.fromarray(indices).save(path := tmp_path / "marks.png")
    assert np.array_equal(read_scribbles(path, lc.io.Raster(BALL), "photo.png", None) + 1, indices)


def test_probabilities_without_an_image(capsys):
    volume = np.stack([MAPS] * 2, 2).astype(np.float32)
    nibabel.Nifti1Image(volume, np.diag([1, 1, 4, 1])).to_filename("p.nii")
    assert run("--probabilities p.nii -o o.nii --weight 2 --preview look.png") == 0
    assert np.mean(nibabel.load("o.nii").get_fdata() != TRUTH[..., None]) < 0.03
    assert json.loads(capsys.readouterr().out)["classes"] == [None] * 3


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_grey_picture_of_probabilities(mode):
    Image.fromarray(np.uint8(ndimage.gaussian_filter(255.0 * BALL, 4))).convert(mode).save("p.png")
    assert run("photo.png --probabilities p.png -o o.png --no-isotropic --model ordered") == 0
    assert np.mean(np.not_equal(Image.open("o.png"), BALL)) < 0.005


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "needs an image, or --probabilities"),
        ("photo.png --box 1 2 3", "box must be (x0, y0, x1, y1)"),
        ("photo.png --probabilities p.npy", "p.npy: probabilities must have the image's grid"),
        ("photo.png --box 1 1 99 99 --scribbles one.npy", "one.npy: has one colour"),
    ],
)
def test_bad_input_is_named(words, message, capsys):
    np.save("p.npy", MAPS), np.save("one.npy", STROKES == 1)
    assert run(f"{words} -o o.png") != 0 and message in capsys.readouterr().err


def test_other_conventions_are_taken_or_pointed_out(tmp_path, capsys):
    np.save(path := tmp_path / "marks.npy", STROKES)
    assert np.array_equal(read_scribbles(path, lc.io.Raster(BALL), "photo.png", None), STROKES)
    for marks, message in (0 * STROKES, "has no strokes"), (STROKES.astype("u1"), "mostly white"):
        np.save(path, marks)
        read_scribbles(path, lc.io.Raster(BALL), "photo.png", None)
        assert message in capsys.readouterr().err
