"""A picture looks the same after it has passed through another format."""

import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image

import liftcore as lc
from liftcore.cli import main
from liftcore.io import read, write

RNG = np.random.default_rng(0)
COLOUR, OPACITY = RNG.integers(256, size=(12, 16, 3)), RNG.integers(1, 256, (12, 16))
MULTIPLIED = np.float32(np.dstack([COLOUR * OPACITY[..., None] / 255, OPACITY / 255]))

ACES = 0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, 0.32168, 0.33767
XYZ = 1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1 / 3, 1 / 3
RGB_TO_XYZ = [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exr(name, pixels, **header):
    OpenEXR.File(header, {"RGBA"[: pixels.shape[2]]: np.float32(pixels)}).write(name)


def test_alpha_is_multiplied_into_an_exr_and_not_into_a_png():
    exr("a.exr", MULTIPLIED)
    write("b.tif", read("a.exr"))
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,)
        assert np.array_equal(file.asarray(), MULTIPLIED)
    write("c.png", read("b.tif"), dtype="uint8")
    with Image.open("c.png") as image:
        assert np.array_equal(image, np.dstack([COLOUR, OPACITY]))
    write("d.tif", read("c.png"))
    with tifffile.TiffFile("d.tif") as file:
        assert file.pages[0].extrasamples == (tifffile.EXTRASAMPLE.UNASSALPHA,)
    for straight in "c.png", "d.tif":
        write("e.exr", read(straight))
        np.testing.assert_allclose(
            OpenEXR.File("e.exr").channels()["RGBA"].pixels, MULTIPLIED, 1e-6
        )


def test_primaries_are_kept_or_their_loss_is_told():
    exr("a.exr", COLOUR, chromaticities=ACES, pixelAspectRatio=2.0)
    assert main(["denoise", "a.exr", "-o", "b.exr", "--quiet"]) == 0
    assert OpenEXR.File("b.exr").header()["pixelAspectRatio"] == 2
    write("c.tif", read("b.exr"))
    write("d.exr", read("c.tif"))
    for name in "b.exr", "d.exr":
        assert OpenEXR.File(name).header()["chromaticities"] == pytest.approx(ACES)
    with pytest.warns(UserWarning, match="e.pfm cannot say that its primaries are not sRGB's"):
        write("e.pfm", read("a.exr"))


def test_tone_mapping_sees_the_same_light_in_any_primaries_and_opacity():
    exr("plain.exr", COLOUR + 9)
    converted = (COLOUR + 9) @ np.transpose(RGB_TO_XYZ) * MULTIPLIED[..., 3:]
    exr("xyz.exr", np.dstack([converted, MULTIPLIED[..., 3]]), chromaticities=XYZ)
    expected = lc.tonemap(read("plain.exr")).solution
    np.testing.assert_allclose(lc.tonemap(read("xyz.exr")).solution, expected, atol=3e-3)
    assert main(["tonemap", "xyz.exr", "-o", "shown.png", "--quiet"]) == 0
    with Image.open("shown.png") as image:
        np.testing.assert_allclose(image, np.dstack([255 * expected, OPACITY]), atol=1.2)
