"""Reads .npy files and pictures, and writes PNG and JPEG.

Pillow reads the headers. It keeps only 8 bits of a colour, so imagecodecs decodes the formats that
can have more.
"""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from liftcore.core import checks
from liftcore.io.files import FileError, read_bytes, reading, replacing, suffix_of
from liftcore.io.library_logs import unlogged
from liftcore.io.raster import Raster, with_alpha_apart
from liftcore.runtime import machine

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")

# For each EXIF orientation: whether to swap the axes, and then the steps along y and x.
ORIENTATIONS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1)}
ORIENTATIONS |= {6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}

# Deflate shrinks the bits of a PNG by 1032 at most, and a JPEG's Huffman code takes a bit for each
# block of 64 samples.
MOST_PIXELS_PER_BYTE = {"PNG": 8 * 1032, "JPEG": 1024}

JPEG_END = b"\xff\xd9"
JPEG_MARKER = re.compile(rb"\xff+[^\0\xd0-\xd7\xff]")  # but for the restarts within a scan
JPEG_ARITHMETIC_FRAME = re.compile(rb"\xff[\xc9\xca]\0")

# Up to the highest value, which is the third number.
COLOUR_MAP_HEADER = re.compile(rb"P([36])(?:(?:\s|#[^\r\n]*)+(\d+)){3}\s")


def read_npy(path: Path) -> NDArray[Any]:
    with reading(path):
        try:  # mapping refuses a header that promises too much, before anything is allocated
            mapped = np.lib.format.open_memmap(path, "r")
        except ValueError as error:
            short = "mmap length" in str(error)
            raise ValueError("its header promises more than it holds") if short else error from None
        machine.require_memory(mapped.nbytes, f"reading {path}", "crop it")
        values = np.array(checks.number_array("it", mapped))
    if not values.size or not values.ndim:
        raise FileError(path, f"holds no array of pixels: its shape is {values.shape}")
    return values


def upright(values: NDArray[Any], orientation: Any, y: int = 0, x: int = 1) -> NDArray[Any]:
    """Apply an EXIF orientation to the axes y and x."""
    swap, down, across = ORIENTATIONS.get(orientation, (0, 1, 1))
    flipped = tuple(axis for axis, step in ((y, down), (x, across)) if step < 0)
    return np.flip(values.swapaxes(y, x) if swap else values, flipped)


def read_picture(path: Path) -> Raster:
    data = read_bytes(path)
    with _opened(stream := io.BytesIO(data)) as image:
        if not _has_room(data, image):
            raise _broken_promise(image)
        # Pillow takes up to 4 bytes for a pixel, and the array is copied from those in two steps.
        needed = (4 + 2 * len(image.getbands())) * image.width * image.height
        machine.require_memory(needed, f"reading {path}", "crop it")
        if image.format == "JPEG" and not _has_all_blocks(data, stream.tell()):
            raise _broken_promise(image)
        pixels = upright(_decoded(data, image), image.getexif().get(ExifTags.Base.Orientation))
        raster = with_alpha_apart(pixels, "YXS"[: pixels.ndim], premultiplied=False)
        return raster.like(raster.values > 0) if image.mode == "1" else raster


def _opened(stream: io.BytesIO) -> Image.Image:
    """Read the header. The size of a PNG or JPEG is held against the file, not Pillow's limit."""
    from PIL import JpegImagePlugin, PngImagePlugin

    kinds = {b"\x89PN": PngImagePlugin.PngImageFile, b"\xff\xd8\xff": JpegImagePlugin.JpegImageFile}
    try:
        image: Image.Image = kinds.get(stream.getvalue()[:3], Image.open)(stream)
    except (UnidentifiedImageError, SyntaxError):
        raise ValueError("it is not an image in a known format, or is cut short") from None
    return image


def _broken_promise(image: Image.Image) -> ValueError:
    size = f"{image.width}x{image.height}"
    return ValueError(f"its header promises {size} pixels, which the file does not hold")


def _has_room(data: bytes, image: Image.Image) -> bool:
    """Tell whether the format's best compression could fit the pixels into the file."""
    if image.format not in MOST_PIXELS_PER_BYTE:
        return True
    if image.width * image.height <= MOST_PIXELS_PER_BYTE[image.format] * len(data):
        return True
    return image.format == "JPEG" and bool(JPEG_ARITHMETIC_FRAME.search(data))


def _has_all_blocks(data: bytes, first_scan: int) -> bool:
    """Tell whether a JPEG's first scan covers the picture. libjpeg would leave the rest grey.

    A decoder that has all its blocks ignores any further bytes.
    """
    if not (scan_end := JPEG_MARKER.search(data, first_scan)):
        return True  # Pillow refuses a file without an end

    def thumbnail(padding: bytes) -> bytes:
        with _opened(io.BytesIO(data[: scan_end.start()] + padding + JPEG_END)) as image:
            image.draft(None, (1, 1))  # one pixel for each block
            return image.tobytes()

    return thumbnail(b"") == thumbnail(bytes(range(37, 229, 3)))


def _decoded(data: bytes, image: Image.Image) -> NDArray[Any]:
    """Return grey or RGB values at their full depth, perhaps with alpha."""
    import imagecodecs

    if image.format == "PNG":
        try:
            with unlogged("imagecodecs"):
                return np.asarray(imagecodecs.png_decode(data))
        except imagecodecs.PngError as error:
            raise ValueError(f"it is damaged or cut short ({error})") from None
    if image.format == "JPEG2000" and image.mode in ("LA", "RGB", "RGBA"):
        with unlogged("imagecodecs"):
            return np.asarray(imagecodecs.jpeg2k_decode(data))
    if image.format == "SGI" and data[3] > 1:
        raise ValueError("an SGI file of 16 bits is not read: convert it to PNG or TIFF")
    if image.format == "PPM":
        if image.mode == "I":
            return np.array(image).astype(np.uint16)
        if (header := COLOUR_MAP_HEADER.match(data)) and int(header[2]) > 255:
            return _deep_colour_map(data[header.end() :], header[1] == b"3", int(header[2]), image)
    return np.array(image.convert("RGBA") if image.mode in checks.INDIRECT_MODES else image)


def _deep_colour_map(body: bytes, as_text: bool, white: int, image: Image.Image) -> NDArray[Any]:
    """Return a PPM of more than 8 bits, scaled to 16 as Pillow scales a grey one."""
    count = 3 * image.width * image.height
    values: NDArray[Any] = np.frombuffer(body, ">u2", len(body) // 2)
    if as_text:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split(), np.uint16)
    if len(values) < count:
        raise ValueError(f"its header promises {count:,} values, but it holds {len(values):,}")
    scaled = np.rint(np.minimum(values[:count] / white, 1) * 65535)
    return np.asarray(scaled, np.uint16).reshape(image.height, image.width, 3)


def write_picture(path: Path, pixels: NDArray[np.uint8] | NDArray[np.uint16]) -> None:
    import imagecodecs

    with replacing(path) as file:
        if suffix_of(path) == ".png":
            file.write(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        else:
            Image.fromarray(pixels).save(file, "JPEG", quality=92)
