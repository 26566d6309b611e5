"""Reads images at their full depth, and writes pictures."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from liftcore import checks
from liftcore.io import pfm
from liftcore.io.files import FileError, optional_module, replacing

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")


def read_image(path: Path) -> NDArray[Any]:
    """Return (height, width) or (height, width, channels), in the file's own number type."""
    try:
        suffix = path.suffix.lower()
        if suffix == ".npy":
            # Mapping first refuses a header that promises more than the file holds.
            return np.array(checks.real_array("it", np.lib.format.open_memmap(path, "r")))
        if suffix == ".pfm":
            return pfm.decode(path.read_bytes())
        try:
            return _read_with_pillow(path)
        except UnidentifiedImageError:
            if suffix not in (".tif", ".tiff"):
                raise ValueError("it is not an image in a known format") from None
            return _read_with_tifffile(path)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # decoders raise all kinds for damaged files
        raise FileError(path, error) from None


def _read_with_tifffile(path: Path) -> NDArray[Any]:
    with optional_module(path, "tifffile").TiffFile(path) as file:
        page = file.pages.first
        pixels = np.asarray(page.asarray())
        return np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels


def _read_with_pillow(path: Path) -> NDArray[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path) as image:
            layout = _raw_mode(image.tile[0][3]) if image.tile else ""
            pixels = _decode(image)
        # Pillow keeps only the high byte of 16-bit colour. Told the other byte order, it keeps the
        # low one.
        channels, _, depth = layout.partition(";")
        if (
            channels not in ("RGB", "RGBA", "RGBX", "LA")
            or not depth.startswith("16")
            or depth == "16"
        ):
            return pixels
        big_endian = depth == "16B" or (depth == "16N" and sys.byteorder == "big")
        other = "RGBA" if channels == "LA" else f"{channels};16{'L' if big_endian else 'B'}"
        with Image.open(path) as image:
            image.tile = [
                tile._replace(args=other if isinstance(tile[3], str) else (other, *tile[3][1:]))  # type: ignore[index]
                for tile in image.tile
            ]
            low = _decode(image)
    if channels == "LA":
        return low.view(">u2").astype(np.uint16)
    return np.asarray(pixels.astype(np.uint16) << 8 | low)


def _raw_mode(decoder_arguments: object) -> str:
    if isinstance(decoder_arguments, tuple) and decoder_arguments:
        decoder_arguments = decoder_arguments[0]
    return decoder_arguments if isinstance(decoder_arguments, str) else ""


def _decode(image: Image.Image) -> NDArray[Any]:
    upright = ImageOps.exif_transpose(image)
    if upright.mode in ("P", "PA", "CMYK", "YCbCr", "LAB", "HSV"):
        upright = upright.convert("RGBA")
    return np.array(upright)


def write_picture(path: Path, pixels: NDArray[np.uint8] | NDArray[np.uint16]) -> None:
    with replacing(path) as file:
        if path.suffix.lower() == ".png":
            Image.fromarray(pixels).save(file, "PNG")
        else:
            Image.fromarray(pixels).save(file, "JPEG", quality=92)
