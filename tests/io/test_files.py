import numpy as np
import png
import pytest
import tifffile
from PIL import Image

from liftcore.cli.rasters import read_beside
from liftcore.io import arrays, disparity, flows, pfm
from liftcore.io.files import FileError, replacing
from liftcore.io.raster import Raster

RNG = np.random.default_rng(0)


def read_image(path):
    raster = arrays.read_image(path)
    return raster.values if raster.alpha is None else np.dstack([raster.values, raster.alpha])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_its_low_byte(channels, tmp_path):
    pixels = RNG.integers(2**16, size=(5, 7, channels))
    mode = ("L", "LA", "RGB", "RGBA")[channels - 1] + ";16"
    png.from_array(pixels.reshape(5, -1).tolist(), mode).save(tmp_path / "deep.PNG")
    assert np.array_equal(read_image(tmp_path / "deep.PNG"), pixels.squeeze())


TIFF_OPTIONS = [
    {},
    {"byteorder": ">"},
    {"compression": "zlib"},
    {"compression": "zlib", "byteorder": ">"},
    {"planarconfig": "separate"},
    {"tile": (16, 16), "bigtiff": True},
]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3), (5, 7, 4), (2, 5, 7), (2, 5, 7, 3)])
def test_tiff(dtype, shape, tmp_path):
    path, colour = tmp_path / "größe 画像.TIF", shape[-1] < 5
    pixels = RNG.integers(-(2**62), 2**62, shape) if dtype[0] != "f" else RNG.normal(size=shape)
    pixels = pixels.astype(dtype)
    for options in TIFF_OPTIONS:
        if "planarconfig" in options and not colour:
            continue
        stored = np.moveaxis(pixels, -1, -3) if "planarconfig" in options else pixels
        tifffile.imwrite(path, stored, photometric="rgb" if colour else "minisblack", **options)
        read = arrays.read_array(path)
        assert read.has_colour == colour
        assert np.array_equal(read.values, pixels[..., :3] if colour else pixels), options


def test_a_stack_that_imagej_lists_once_and_a_thumbnail(tmp_path):
    path, pixels = tmp_path / "a.tif", RNG.integers(999, size=(3, 6, 8), dtype=np.uint16)
    tifffile.imwrite(path, pixels, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    assert np.array_equal(arrays.read_array(path).values, pixels)
    for dtype in "u2", "f8":
        tifffile.imwrite(path, pixels[0].astype(dtype))
        tifffile.imwrite(path, pixels[0, ::2, ::2].astype(dtype), append=True, subfiletype=1)
        assert np.array_equal(arrays.read_array(path).values, pixels[0])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_it(orientation, tmp_path):
    path, pixels = tmp_path / "a.tif", RNG.integers(99, size=(4, 6, 3), dtype=np.uint8)
    tifffile.imwrite(path, pixels, photometric="rgb", extratags=[(274, "H", 1, orientation)])
    with Image.open(path) as image:
        assert np.array_equal(read_image(path), image)


def test_deep_tiffs_whose_numbers_are_not_colours(tmp_path):
    path, ink = tmp_path / "a.tif", np.full((2, 3, 4), [0, 65535, 0, 535], np.uint16)
    tifffile.imwrite(path, ink, photometric="separated")
    assert np.all(read_image(path) == [65000, 0, 65000])
    colours = RNG.integers(2**16, size=(3, 2**16), dtype=np.uint16)
    tifffile.imwrite(path, ink[..., 3], photometric="palette", colormap=colours)
    assert np.all(read_image(path) == colours[:, 535])


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "cause"),
    [
        ((4, 6, 5), "f4", {"photometric": "minisblack", "planarconfig": "contig"}, "axes YXC"),
        ((4, 6, 2), "u1", {"photometric": "minisblack", "planarconfig": "contig"}, "axes YXC"),
        ((3, 2, 4, 6), "u2", {"imagej": True}, "axes ZCYX"),
        ((4, 6), "c8", {}, "real numbers"),
    ],
)
def test_tiffs_that_are_not_one_picture(shape, dtype, options, cause, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones(shape, dtype), **options)
    with pytest.raises(FileError, match=cause):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["wide.Nii", "wide.NII.gz", "bits.png"])
def test_what_is_written_comes_back(name, tmp_path):
    bits = RNG.random((2, 40_000)) < 0.5
    arrays.write_array(tmp_path / name, Raster(bits))
    white = 255 if name == "bits.png" else 1
    assert np.array_equal(arrays.read_array(tmp_path / name).values, white * bits)


@pytest.mark.parametrize("ground", [0, 255])
def test_marks_on_a_transparent_layer(ground, tmp_path):
    layer = np.full((4, 6, 4), [ground] * 3 + [0], np.uint8)
    layer[0, 0], layer[1, 1] = (0, 0, 0, 255), (255, 0, 0, 255)
    Image.fromarray(layer).save(tmp_path / "a.png")
    marks = read_beside(tmp_path / "a.png", Raster(np.ones((4, 6))), tmp_path)
    assert np.count_nonzero(marks) == 2
    assert 0 < marks[0, 0] < marks[1, 1]


def test_deep_colour_ppm(tmp_path):
    pixels = RNG.integers(2**16, size=(2, 4, 3))
    plain = " ".join(map(str, pixels.ravel())).encode()
    for magic, body in (b"P6", pixels.astype(">u2").tobytes()), (b"P3", plain):
        (tmp_path / "a.ppm").write_bytes(magic + b"\n4 2\n65535\n" + body)
        assert np.array_equal(read_image(tmp_path / "a.ppm"), pixels)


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


def test_what_a_format_cannot_hold_is_an_error(tmp_path):
    ones = np.ones((2, 2))
    for write in (
        lambda: disparity.write_disparity(tmp_path / "a.png", -ones, 0, 9),
        lambda: disparity.write_disparity(tmp_path / "a.png", 255.999 * ones, 0, 255),
        lambda: flows.write_flow(tmp_path / "a.png", np.full((2, 2, 2), -513.0)),
        lambda: arrays.write_array(tmp_path / "a.pfm", Raster(1e39 * ones)),
    ):
        with pytest.raises(FileError, match=r"a\.p\w\w: .* hold"):
            write()
    assert not list(tmp_path.iterdir())


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    path, link = tmp_path / "a", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "d.pfm"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
