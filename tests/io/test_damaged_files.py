"""A damaged file is read truly or refused by name, and nothing else is printed."""

import contextlib
import struct
import subprocess
import sys
import warnings
import zlib

import nibabel
import numpy as np
import OpenEXR
import png
import pytest
import tifffile
from PIL import Image

from liftcore.io import arrays, flows, number_rows, pfm, tables
from liftcore.io.files import FileError

PIXELS = np.random.default_rng(0).integers(256, size=(18, 10, 3), dtype=np.uint8)
STACK = np.moveaxis(PIXELS, -1, 0)[:, :4]


def pillow(**options):
    return lambda path: Image.fromarray(PIXELS).save(path, **options)


def pages(dtype, **options):
    stack = STACK.astype(dtype)
    return lambda path: tifffile.imwrite(path, stack, photometric="minisblack", **options)


def float_map(path):
    with path.open("wb") as file:
        pfm.write(file, STACK[0])


def interlaced(path):
    with path.open("wb") as file:
        png.Writer(10, 18, greyscale=True, bitdepth=2, interlace=True).write(
            file, (PIXELS[..., 0] // 64).tolist()
        )


def scan(path):
    nibabel.save(nibabel.Nifti1Image(STACK, np.eye(4)), path)


WRITERS = {
    "a.png": pillow(),
    "interlaced.png": interlaced,
    "a.jpg": pillow(),
    "progressive.jpg": pillow(progressive=True),
    "a.ppm": pillow(),
    "deep.ppm": lambda path: path.write_bytes(b"P6\n5 18\n65535\n" + PIXELS.tobytes()),
    "a.bmp": pillow(),
    "a.tif": pillow(),
    "lzw.tif": pillow(compression="tiff_lzw"),
    "pages.tif": pages("u2"),
    "deflated.tif": pages("u1", compression="zlib"),
    "double.tif": pages("f8"),
    "imagej.tif": pages("u1", imagej=True, truncate=True),
    "a.pfm": float_map,
    "a.npy": lambda path: np.save(path, STACK),
    "a.nii": scan,
    "a.nii.gz": scan,
    "a.flo": lambda path: flows.write_flow(path, PIXELS[:4, :, :2] / 8),
}


@pytest.fixture(autouse=True)
def nothing_is_printed(capfd, caplog):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        yield
    assert not [w.message for w in issued if w.category is not ResourceWarning]
    assert capfd.readouterr() == ("", "")
    assert not [r for r in caplog.get_records("call") if r.levelname in ("WARNING", "ERROR")]


def read(path):
    return flows.read_flow(path) if path.suffix == ".flo" else arrays.read_array(path).values


@contextlib.contextmanager
def may_refuse(path):
    try:
        yield
    except FileError as error:
        assert str(error).startswith(f"{path}: ")
        assert len(str(error)) > len(str(path)) + 6


@pytest.mark.parametrize("name", WRITERS)
def test_truncation(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole, truth = path.read_bytes(), read(path)
    for length in range(len(whole) - 1, -1, -7):
        path.write_bytes(whole[:length])
        with may_refuse(path):
            assert np.array_equal(read(path), truth), length


@pytest.mark.parametrize("name", WRITERS)
def test_changed_bytes(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1)
    for _ in range(60):
        changed = whole.copy()
        changed[rng.integers(min(len(whole), 360), size=2)] = rng.integers(256, size=2)
        path.write_bytes(changed.tobytes())
        with may_refuse(path):
            assert read(path).size


def taller(data, name, height):
    if name.endswith("png"):
        header = data[12:20] + struct.pack(">I", height) + data[24:29]
        return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
    old, new = {
        "jpg": (b"\x08" + struct.pack(">H", rows) + b"\0\x0a" for rows in (18, height)),
        "tif": (
            struct.pack("<2HIH", 257, data[data.find(b"\1\1") + 2], 1, n) for n in (18, height)
        ),
        "ppm": (b" %d\n" % rows for rows in (18, height)),
        "bmp": (struct.pack("<2i", 10, rows) for rows in (18, height)),
        "pfm": (b"10 %d\n" % rows for rows in (4, height)),
        "npy": (f"(3, {rows}, 10), }}".ljust(22).encode() for rows in (4, height)),
        "nii": (struct.pack("<4h", 3, 3, rows, 10) for rows in (4, height)),
        "flo": (struct.pack("<2i", 10, rows) for rows in (4, height)),
    }[name[-3:]]
    assert old in data
    return data.replace(old, new, 1)


@pytest.mark.parametrize("height", [40, 30_000])
@pytest.mark.parametrize(
    "name",
    sorted(WRITERS.keys() - {"pages.tif", "deflated.tif", "double.tif", "imagej.tif", "a.nii.gz"}),
)
def test_a_header_that_promises_too_much(name, height, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(taller(path.read_bytes(), name, height))
    with pytest.raises(FileError, match=f"{name}: .*(promises|cut short|truncated)"):
        read(path)


@pytest.mark.parametrize("reader", [number_rows.read_rows, tables.read_pairs])
def test_any_text_is_a_table_or_refused(reader, tmp_path):
    path, rng = tmp_path / "a.txt", np.random.default_rng(2)
    pieces = [*'0123456789  \n\n\r\t,;.-e#"\0é\ufeff', "nan", "1e999", "²", "12 7\n", "3 4\n"]
    accepted = 0
    for _ in range(600):
        text = "".join(rng.choice(pieces, rng.integers(6)))
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-16"])))
        with may_refuse(path):
            table = reader(path)
            assert table.ndim == 2
            assert table.size
            accepted += 1
    assert 10 < accepted < 590


PEAK = """
import resource, sys, imagecodecs, liftcore
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for name in sys.argv[1:]:
    try:
        liftcore.io.read(name)
    except liftcore.io.FileError as error:
        print(error)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""


def test_a_small_file_that_claims_a_huge_picture_takes_no_memory(tmp_path):
    for name in "a.jpg", "progressive.jpg", "a.png":
        WRITERS[name](tmp_path / name)
        data = (
            (tmp_path / name).read_bytes().replace(b"\x08\0\x12\0\x0a", b"\x08" + 2 * b"\x32\xc8")
        )
        if name == "a.png":
            header = b"IHDR" + struct.pack(">2I", 13_000, 13_000) + data[24:29]
            data = data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
        (tmp_path / name).write_bytes(data)
    (tmp_path / "padded.jpg").write_bytes((tmp_path / "a.jpg").read_bytes() + bytes(200_000))
    command = [sys.executable, "-c", PEAK, *tmp_path.iterdir()]
    *errors, kibibytes = subprocess.check_output(command, text=True).splitlines()
    assert len(errors) == 4 and all("promises 13000x13000 pixels" in line for line in errors)
    assert int(kibibytes) < 100_000


@pytest.mark.parametrize("layout", ["lines", "tiles", "parts"])
def test_a_cut_exr_is_refused_in_silence(layout, tmp_path):
    path, plane = tmp_path / "a.exr", np.random.default_rng(0).random((70, 40), np.float32)
    lines = {"type": OpenEXR.scanlineimage}
    tiles = {"type": OpenEXR.tiledimage, "tiles": OpenEXR.TileDescription()}
    headers = {"lines": [lines], "tiles": [tiles], "parts": [lines, tiles]}[layout]
    parts = [
        OpenEXR.Part(dict(h), {"Y": plane}, n) for h, n in zip(headers, ["rgb", "b"], strict=False)
    ]
    OpenEXR.File(parts).write(str(path))
    whole = path.read_bytes()
    assert np.array_equal(read(path), plane)
    for length in range(len(whole) - 1, 4, -97):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match="cut short"):
            read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "#NAME?", "#NV", "#ЗНАЧ!", "####", "#BRAK", ""]
)
@pytest.mark.parametrize("row", ["{},2,1", "1;{};1", '"1","2","{}"', "{}\t2\t1"])
def test_a_cell_without_a_number_is_named(cell, row, encoding, tmp_path):
    (path := tmp_path / "kernel.csv").write_text(f"1,2,1\n{row.format(cell)}\n1,2,1\n", encoding)
    with pytest.raises(FileError, match="line 2 "):
        number_rows.read_rows(path)


def test_comments_margins_and_dashes_in_a_table(tmp_path):
    text = "# Sobel, 3 by 3\n#####\n#7,8,9\n,,,\n,1,0,\u22121,\n,2,0,\u20132 # middle\n"
    (path := tmp_path / "kernel.csv").write_text(text, "utf-8")
    assert number_rows.read_rows(path).tolist() == [[1, 0, -1], [2, 0, -2]]
    path.write_text("1,,2\n,3,4\n")
    with pytest.raises(FileError, match="line 1 should hold a number in each cell"):
        number_rows.read_rows(path)
