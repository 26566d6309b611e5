"""Files that other people's tools wrote, against independent readers."""

import numpy as np
import png
import pytest
import tifffile

from liftcore.cli import main
from liftcore.io.arrays import read_array
from liftcore.io.files import FileError


def test_the_png_suite(data):
    paths = sorted(data.glob("formats/pngsuite/*.png"))
    assert len(paths) > 150
    for path in paths:
        width, height, rows, facts = png.Reader(bytes=path.read_bytes()).read()
        truth = np.array([list(row) for row in rows]).reshape(height, width, -1)
        if facts["planes"] == 1 and not facts["greyscale"]:
            truth = np.array(facts["palette"])[truth[..., 0]]
        elif facts["bitdepth"] in (2, 4):
            truth *= 255 // (2 ** facts["bitdepth"] - 1)
        truth = truth[..., 0] if truth.shape[2] < 3 else truth[..., :3]
        assert np.array_equal(read_array(path).values, truth), path.name


def test_tiffs(data):
    for path in data.glob("formats/pillow/*.tif*"):
        if path.name == "multipage.tiff":
            with pytest.raises(FileError, match=r"page 3 has shape \(20, 20"):
                read_array(path)
        else:
            assert np.array_equal(read_array(path).values, tifffile.imread(path)), path.name


@pytest.mark.parametrize(
    ("first", "second", "error"),
    [
        *(("exif/landscape_1.jpg", f"exif/landscape_{n}.jpg", 0.03) for n in (3, 5, 6)),
        ("pillow/pil_sample_rgb.jpg", "pillow/pil_sample_cmyk.jpg", 0.06),
        ("pillow/hopper.pfm", "pillow/hopper_be.pfm", 0),
        ("pillow/hopper_16bit.pgm", "pillow/hopper_16bit_plain.pgm", 0),
    ],
)
def test_two_forms_of_one_picture(first, second, error, data):
    one, other = (read_array(data / "formats" / name).values * 1.0 for name in (first, second))
    assert one.shape == other.shape
    assert np.abs(one - other).mean() <= error * one.max()


def test_a_deep_grey_map_stays_deep(data, tmp_path):
    path, output = data / "formats/pillow/16_bit_binary.pgm", tmp_path / "OUT.PNG"
    assert main(["denoise", str(path), "--weight", "0", "-o", str(output), "--quiet"]) == 0
    truth = np.frombuffer(path.read_bytes()[-2 * 20 * 100 :], ">u2").reshape(100, 20)
    assert np.array_equal(read_array(output).values, truth)
