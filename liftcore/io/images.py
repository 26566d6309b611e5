"""Reads .npy files and what Pillow decodes, and writes PNG and JPEG."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from liftcore.core import checks
from liftcore.io import pillow_pages
from liftcore.io.files import FileError, reading, replacing, suffix_of
from liftcore.io.raster import Raster, with_alpha_apart

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")

PNG_KINDS = {2: 4, 3: 2, 4: 6}  # the colour type for each number of channels


def read_npy(path: Path) -> NDArray[Any]:
    with reading(path):
        try:  # mapping refuses a header that promises too much, before anything is allocated
            mapped = np.lib.format.open_memmap(path, "r")
        except ValueError as error:
            short = "mmap length" in str(error)
            raise ValueError("its header promises more than it holds") if short else error from None
        values = np.array(checks.number_array("it", mapped))
    if not values.size or not values.ndim:
        raise FileError(path, f"holds no array of pixels: its shape is {values.shape}")
    return values


def read_picture(path: Path) -> Raster:
    try:
        with pillow_pages.opened(path) as image:
            pixels = pillow_pages.read_page(path, image)
    except UnidentifiedImageError:
        raise ValueError("it is not an image in a known format, or is cut short") from None
    return with_alpha_apart(pixels, "YXS"[: pixels.ndim])


def write_picture(path: Path, pixels: NDArray[np.uint8] | NDArray[np.uint16]) -> None:
    with replacing(path) as file:
        if pixels.ndim == 3 and pixels.dtype == np.uint16:
            _write_deep_png(file, pixels)
        elif suffix_of(path) == ".png":
            Image.fromarray(pixels).save(file, "PNG")
        else:
            Image.fromarray(pixels).save(file, "JPEG", quality=92)


def _write_deep_png(file: BinaryIO, pixels: NDArray[Any]) -> None:
    """Pillow cannot write colour with 16 bits."""
    rows = np.pad(pixels.astype(">u2").reshape(len(pixels), -1).view(np.uint8), [(0, 0), (1, 0)])
    header = struct.pack(
        ">2I5B", pixels.shape[1], len(pixels), 16, PNG_KINDS[pixels.shape[2]], 0, 0, 0
    )
    file.write(b"\x89PNG\r\n\x1a\n")
    for kind, data in (b"IHDR", header), (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b""):
        file.write(struct.pack(">I", len(data)) + kind + data)
        file.write(struct.pack(">I", zlib.crc32(kind + data)))
