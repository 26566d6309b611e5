"""Reads images at their full depth, and writes pictures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from liftcore.core import checks
from liftcore.io import pfm, pillow_pages, tiff
from liftcore.io.files import FileError, read_bytes, reading, replacing, suffix_of

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")


def read_npy(path: Path, may_be_complex: bool = False) -> NDArray[Any]:
    with reading(path):
        try:  # mapping refuses a header that promises too much, before anything is allocated
            mapped = np.lib.format.open_memmap(path, "r")
        except ValueError as error:
            short = "mmap length" in str(error)
            raise ValueError("its header promises more than it holds") if short else error from None
        values = np.array(checks.number_array("it", mapped, may_be_complex))
    if not values.size or not values.ndim:
        raise FileError(path, f"holds no array of pixels: its shape is {values.shape}")
    return values


def read_image(path: Path) -> NDArray[Any]:
    """Return (height, width) or (height, width, channels), in the file's own number type."""
    suffix = suffix_of(path)
    with reading(path):
        if suffix == ".npy":
            return read_npy(path)
        if suffix == ".pfm":
            return pfm.decode(read_bytes(path))
        if suffix in tiff.SUFFIXES:
            return checks.real_array("it", tiff.read_pages(path, first_only=True)[0])
        try:
            with pillow_pages.opened(path) as image:
                return pillow_pages.read_page(path, image)
        except UnidentifiedImageError:
            raise ValueError("it is not an image in a known format, or is cut short") from None


def no_data_value(path: Path) -> float | None:
    """Return the value that an image's file declares as missing. Only a TIFF can."""
    with reading(path):
        return tiff.no_data_value(path) if suffix_of(path) in tiff.SUFFIXES else None


def write_picture(path: Path, pixels: NDArray[np.uint8] | NDArray[np.uint16]) -> None:
    with replacing(path) as file:
        if suffix_of(path) == ".png":
            Image.fromarray(pixels).save(file, "PNG")
        else:
            Image.fromarray(pixels).save(file, "JPEG", quality=92)
