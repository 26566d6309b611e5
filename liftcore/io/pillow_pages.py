"""Decodes pictures with Pillow, and makes up for the bits that it drops."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps

from liftcore.core import checks
from liftcore.io.completeness import require_all_pixels


@contextmanager
def opened(path: Path) -> Iterator[ImageFile.ImageFile]:
    """Pillow only warns of a cut directory. In a TIFF, that loses pages; elsewhere only notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with path.open("rb") as file:
            if file.read(2) in (b"II", b"MM"):
                warnings.filterwarnings("error", "(?i).*(truncated|corrupt)")
        with Image.open(path) as image:
            yield image


def read_page(path: Path, image: ImageFile.ImageFile) -> NDArray[Any]:
    """Return the page that `image` is at, upright and at its full depth."""
    if image.format == "PPM" and (deep := _deep_colour_map(path, image)) is not None:
        return deep
    require_all_pixels(path, image)
    channels, _, depth = _raw_mode(image).partition(";")
    pixels = _decoded(image)
    if image.format == "PPM" and image.mode == "I":
        return pixels.astype(np.uint16)
    if channels not in ("RGB", "RGBA", "RGBX", "LA") or depth not in ("16B", "16L", "16N"):
        return pixels
    # Pillow keeps only the high byte of 16-bit colour. Told the other byte order, it keeps the low.
    big_endian = depth == "16B" or (depth == "16N" and sys.byteorder == "big")
    other = "RGBA" if channels == "LA" else f"{channels};16{'L' if big_endian else 'B'}"
    with opened(path) as again:
        again.seek(image.tell())
        again.tile = [
            tile._replace(args=other if isinstance(tile[3], str) else (other, *tile[3][1:]))  # type: ignore[index]
            for tile in again.tile
        ]
        low = _decoded(again)
    if channels == "LA":
        return low.view(">u2").astype(np.uint16)
    return np.asarray(pixels.astype(np.uint16) << 8 | low)


def _raw_mode(image: ImageFile.ImageFile) -> str:
    arguments: object = image.tile[0][3] if image.tile else None
    if isinstance(arguments, tuple) and arguments:
        arguments = arguments[0]
    return arguments if isinstance(arguments, str) else ""


def _decoded(image: Image.Image) -> NDArray[Any]:
    upright = ImageOps.exif_transpose(image)
    return np.array(upright.convert("RGBA") if upright.mode in checks.INDIRECT_MODES else upright)


def _deep_colour_map(path: Path, image: ImageFile.ImageFile) -> NDArray[np.uint16] | None:
    """Return a PPM of more than 8 bits, scaled to 16 as Pillow scales a grey one."""
    decoder, _, start, arguments = image.tile[0]
    white = arguments[-1] if isinstance(arguments, tuple) else 0
    if image.mode != "RGB" or white < 256:
        return None
    body, count = path.read_bytes()[start:], 3 * image.width * image.height
    values: NDArray[Any] = np.frombuffer(body, ">u2", len(body) // 2)
    if decoder == "ppm_plain":
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split(), np.uint16)
    if len(values) < count:
        raise ValueError(f"its header promises {count:,} values, but it holds {len(values):,}")
    scaled = np.rint(np.minimum(values[:count] / white, 1) * 65535)
    return np.asarray(scaled, np.uint16).reshape(image.height, image.width, 3)
