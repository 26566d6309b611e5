from pathlib import Path

import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image

import liftcore as lc
from bench.phantoms import lit_room
from liftcore.cli import main
from liftcore.io.files import FileError
from liftcore.io.radiance import decode_rgbe

HEADER = b"#?RADIANCE\n# a comment\nFORMAT=32-bit_rle_rgbe\n\n"


def rgbe(image, runs):
    exponent = np.frexp(image.max(-1, keepdims=True))[1]
    lines = np.concatenate([np.ldexp(image, 8 - exponent), exponent + 128], -1).astype(np.uint8)
    data = HEADER + b"-Y %d +X %d\n" % image.shape[:2]
    if not runs:
        return data + lines.tobytes()
    for line in lines:
        data += b"\2\2" + len(line).to_bytes(2, "big")
        for part in (part for values in line.T for part in np.array_split(values, 8)):
            data += bytes([len(part), *part] if np.ptp(part) else [128 + len(part), part[0]])
    return data


def test_detail_shows_in_the_dark_and_in_the_light():
    shown = lc.tonemap(lit_room(160)).solution
    assert shown.shape == (160, 160, 3)
    assert 0 <= shown.min() < shown.max() <= 1
    wall, sky = shown[130:150, 10:30], shown[45:85, 102:124]
    assert 0.1 < wall.mean() < sky.mean() < 0.95
    assert min(wall[..., 1].std(), sky[..., 1].std()) > 3 / 255
    assert wall[..., 0].mean() > wall[..., 2].mean()
    assert sky[..., 2].mean() > sky[..., 0].mean()


def test_without_compression_the_logarithm_comes_back():
    grey = np.exp(np.random.default_rng(0).integers(0, 5, (40, 50)))
    result = lc.tonemap(grey, 0, tol=1e-9)
    np.testing.assert_allclose(result.certified, np.log(grey) - np.log(grey).mean(), atol=1e-5)


def test_units_and_wild_values_do_not_matter():
    room = lit_room(64)
    plain = lc.tonemap(room).solution
    np.testing.assert_allclose(lc.tonemap(1e-200 * room).solution, plain, atol=1e-5)
    room[3, 3], room[9, 9], room[20, 40] = np.nan, -1, np.inf
    assert np.abs(lc.tonemap(room).solution - plain).mean() < 0.01
    for flat in np.ones((1, 1)), np.ones((1, 70, 4)), np.ones((70, 3, 1), np.uint8):
        assert np.allclose(lc.tonemap(flat).solution, 1)


def test_a_small_lamp_and_a_black_ground_stay_apart():
    lamp, cutout = np.ones((200, 200)), np.zeros((100, 100))
    lamp[90:100, 90:100], cutout[30:60, 30:60] = 1000, 1
    for image in lamp, cutout:
        shown = lc.tonemap(image, np.uint8(0)).solution
        assert shown[0, 0] < 0.5 < 0.9 < shown.max()


def test_bad_input():
    for options in {"image": np.ones(4)}, {"compression": 2}:
        with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
            lc.tonemap(**{"image": np.ones((4, 4))} | options)


def test_the_command_reads_each_format(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    room = lit_room(48).astype(np.float32)[:40]
    OpenEXR.File({}, {"RGB": room}).write("room.exr")
    tifffile.imwrite("room.tif", room, photometric="rgb")
    Path("room.hdr").write_bytes(rgbe(room, runs=True))
    Path("flat.HDR").write_bytes(rgbe(room, runs=False))
    for name in "room.exr", "room.tif", "room.hdr", "flat.HDR":
        np.testing.assert_allclose(lc.io.read(Path(name)), room, rtol=0.01)
        assert main(["tonemap", name, "-o", "out.png", "--quiet"]) == 0
        assert (
            np.abs(np.array(Image.open("out.png")) / 255 - lc.tonemap(room).solution).max() < 0.03
        )
        cut = Path(f"cut-{name}")
        cut.write_bytes(Path(name).read_bytes()[:-200])
        capfd.readouterr()
        assert main(["tonemap", cut.name, "-o", "out.png"]) == 1
        said = "".join(capfd.readouterr())
        assert (said.count("\n"), cut.name in said) == (1, True), said


def test_rgbe_in_other_orientations():
    room = lit_room(12)[:9]
    data = rgbe(room, runs=True)
    upright = decode_rgbe(data)
    assert np.array_equal(decode_rgbe(data.replace(b"-Y 9 +X", b"+Y 9 -X")), upright[::-1, ::-1])
    assert np.array_equal(decode_rgbe(data.replace(b"-Y 9 +X", b"+X 9 -Y")), upright.swapaxes(0, 1))


def test_damaged_rgbe_is_refused_or_keeps_its_size(tmp_path):
    rng, data = np.random.default_rng(0), rgbe(lit_room(16), runs=True)
    for _ in range(200):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(len(HEADER) + 12, len(data), 2)] = rng.integers(0, 256, 2)
        (tmp_path / "a.hdr").write_bytes(damaged.tobytes())
        try:
            assert lc.io.read(tmp_path / "a.hdr").shape == (16, 16, 3)
        except FileError as error:
            assert "damaged or cut short" in str(error)
    with pytest.raises(ValueError, match="promises"):
        decode_rgbe(HEADER + b"-Y 99999 +X 99999\n" + bytes(99))


@pytest.mark.parametrize("name", ["desk", "garden"])
def test_photographs_fill_the_displays_range(name, data):
    shown = lc.tonemap(lc.io.read(data / "hdr/openexr" / f"{name}.exr")).solution
    assert 0.25 < np.median(shown) < 0.6
    assert np.mean((shown < 0.03) | (shown > 0.99)) < 0.03
