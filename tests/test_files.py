import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from liftcore.io import disparity, pfm
from liftcore.io.files import FileError, replacing
from liftcore.io.images import read_image

RNG = np.random.default_rng(0)


def png_16_bit(pixels):
    height, width, channels = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {1: 0, 2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = [b"IHDR" + header, b"IDAT" + rows, b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_its_low_byte(channels, tmp_path):
    pixels = RNG.integers(2**16, size=(5, 7, channels))
    (tmp_path / "deep.PNG").write_bytes(png_16_bit(pixels))
    assert np.array_equal(read_image(tmp_path / "deep.PNG"), pixels.squeeze())


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3)])
@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"compression": "zlib"}])
def test_tiff(dtype, shape, options, tmp_path):
    pixels = (RNG.random(shape) * (255 if dtype == "u1" else 60000)).astype(dtype)
    photometric = "rgb" if len(shape) == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric=photometric, **options)
    assert np.array_equal(read_image(tmp_path / "a.tif"), pixels)


def test_palette_and_exif_rotation(tmp_path):
    pixels = RNG.integers(256, size=(4, 6, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(pixels).quantize().save(tmp_path / "a.png", exif=exif)
    assert np.array_equal(read_image(tmp_path / "a.png")[..., :3], np.rot90(pixels, -1))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(("order", "scale"), [("<", "-0.0039"), (">", "1")])
@pytest.mark.parametrize(("magic", "shape"), [("Pf", (2, 3)), ("PF", (2, 3, 3))])
def test_pfm(magic, shape, order, scale, newline):
    pixels = RNG.normal(size=shape).astype(f"{order}f4")
    data = newline.join([magic, "3 2", scale, ""]).encode() + pixels[::-1].tobytes()
    assert np.array_equal(pfm.decode(data), pixels)


@pytest.mark.parametrize(("suffix", "error"), [(".pfm", 1e-5), (".npy", 1e-5), (".png", 1 / 256)])
def test_disparities_round_trip(suffix, error, tmp_path):
    values = np.linspace(0, 255, 35).reshape(5, 7)
    disparity.write_disparity(tmp_path / f"d{suffix}", values, 0, 255)
    assert abs(disparity.read_truth(tmp_path / f"d{suffix}", None) - values).max() <= error


def test_pillow_reads_our_pfm(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    disparity.write_disparity(tmp_path / "d.pfm", values, 0, 5)
    with Image.open(tmp_path / "d.pfm") as image:
        assert np.array_equal(image, values)


@pytest.mark.parametrize("suffix", [".pfm", ".npy", ".png"])
def test_every_truncation_names_the_file(suffix, tmp_path):
    path = tmp_path / f"cut{suffix}"
    disparity.write_disparity(path, RNG.uniform(0, 200, (4, 5)), 0, 200)
    whole = path.read_bytes()
    for length in range(len(whole) - (24 if suffix == ".png" else 0)):  # PNG ends in checksums
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=r"cut\.\w+: \w"):
            read_image(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "d.pfm"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
