"""Signals, images and volumes in files, with what is known about their axes."""

from __future__ import annotations

import gzip
import math
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.io import pfm, tiff
from liftcore.io.complaints import unlogged
from liftcore.io.files import (
    FileError,
    check_writable,
    optional_module,
    reading,
    replacing,
    suffix_of,
)
from liftcore.io.images import read_image, read_npy, write_picture

NIFTI, TIFF = (".nii", ".nii.gz"), tiff.SUFFIXES
SUFFIXES = (".npy", *NIFTI, *TIFF, ".pfm", ".png")

# Deflate cannot shrink data by more than this.
BEST_COMPRESSION = 1032


class Stored(NamedTuple):
    values: NDArray[Any]
    has_channels: bool  # in the last axis
    spacing: tuple[float, ...] | None = None
    nifti: Any = None  # the image whose place in space the results take over
    alpha: NDArray[Any] | None = None

    @property
    def grid(self) -> tuple[int, ...]:
        return self.values.shape[: self.values.ndim - self.has_channels]


def read_array(path: Path, may_be_complex: bool = False) -> Stored:
    """An alpha channel is set aside."""
    suffix = suffix_of(path)
    with reading(path):
        if suffix in NIFTI:
            return _read_nifti(path, may_be_complex)
        if suffix == ".npy":
            values = read_npy(path, may_be_complex)
            return Stored(values, grid_inputs.channel_axis(values.shape, "auto") is not None)
        pages = tiff.read_pages(path) if suffix in TIFF else [read_image(path)]
        values = pages[0] if len(pages) == 1 else _stacked(pages)
        values = checks.number_array("it", values, may_be_complex)
    if not values.size:
        raise FileError(path, f"holds no array of pixels: its shape is {values.shape}")
    if pages[0].ndim == 2:
        return Stored(values, False)
    bands = values.shape[-1]
    alpha = values[..., -1] if bands in (2, 4) else None
    return Stored(values[..., :3] if bands > 2 else values[..., 0], bands > 2, alpha=alpha)


def _read_nifti(path: Path, may_be_complex: bool) -> Stored:
    """From a stream, as nibabel would look for a suffix of mixed case under another name."""
    nibabel, packed = optional_module(path, "nibabel"), suffix_of(path) == ".nii.gz"
    with gzip.open(path) if packed else path.open("rb") as file, unlogged("nibabel.global"):
        start = file.read(348)
        file.seek(0)
        if b"n+1" not in start[344:] and b"n+2" not in start[:8]:
            raise ValueError("it is cut short, or has no NIfTI header")
        image = (nibabel.Nifti2Image if b"n+2" in start[:8] else nibabel.Nifti1Image).from_stream(
            file
        )
        promised = math.prod(image.shape) * image.get_data_dtype().itemsize
        if not promised:
            raise ValueError(f"holds no array of pixels: its shape is {image.shape}")
        if promised > path.stat().st_size * (BEST_COMPRESSION if packed else 1):
            raise ValueError(f"its header promises {promised:,} bytes, which it does not hold")
        values = np.array(checks.number_array("it", np.asanyarray(image.dataobj), may_be_complex))
        file.read()  # gzip tests its checksum at the end
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    zooms = tuple(float(zoom) for zoom in image.header.get_zooms()[:3])
    return Stored(values, False, zooms if all(0 < z < math.inf for z in zooms) else None, image)


def _stacked(pages: list[NDArray[Any]]) -> NDArray[Any]:
    for number, page in enumerate(pages, 1):
        if page.shape != pages[0].shape:
            raise ValueError(f"page {number} has shape {page.shape}, and page 1 {pages[0].shape}")
    return np.stack(pages)


def check_output(path: Path, grid: tuple[int, ...], channels: int, dtype: DTypeLike) -> None:
    """Raise unless `path` can be written, and its format can hold such an array."""
    check_writable(path, SUFFIXES)
    suffix, kind = suffix_of(path), np.dtype(dtype).newbyteorder("=")
    if suffix in NIFTI:
        optional_module(path, "nibabel")
    elif suffix in TIFF:
        optional_module(path, "tifffile")
    elif suffix != ".npy" and (len(grid) != 2 or channels not in (1, 3)):
        raise FileError(path, f"cannot hold shape {grid} with {channels} channels: write .npy")
    elif suffix == ".png" and kind != np.uint8 and (kind != np.uint16 or channels > 1):
        raise FileError(path, f"a PNG cannot hold these {kind} values: write .npy, .tif or .pfm")


def write_array(path: Path, values: NDArray[Any], source: Stored) -> None:
    """`values` lie on the grid of `source`, and may have a further axis of channels."""
    suffix = suffix_of(path)
    if suffix == ".png":
        write_picture(path, values)
        return
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".pfm":
            pfm.write(file, single(path, values))
        elif suffix in TIFF:
            colour = values.shape[len(source.grid) :] == (3,)
            tifffile = optional_module(path, "tifffile")
            tifffile.imwrite(
                file, np.atleast_2d(values), photometric="rgb" if colour else "minisblack"
            )
        else:
            _write_nifti(path, file, values, source.nifti)


def _write_nifti(path: Path, file: BinaryIO, values: NDArray[Any], like: Any) -> None:
    nibabel = optional_module(path, "nibabel")
    if max(values.shape) >= 2**15 and not isinstance(like, nibabel.Nifti2Image):
        affine = np.eye(4) if like is None else like.affine
        image = nibabel.Nifti2Image(values, affine, dtype=values.dtype)
    elif like is None:
        image = nibabel.Nifti1Image(values, np.eye(4), dtype=values.dtype)
    else:
        image = type(like)(values, like.affine, like.header, dtype=values.dtype)
        image.header["cal_min"] = image.header["cal_max"] = 0  # the display range was the input's
    data = image.to_bytes()
    file.write(gzip.compress(data, 1, mtime=0) if path.suffix.lower() == ".gz" else data)


def single(path: Path, values: NDArray[Any]) -> NDArray[np.float32]:
    """Return `values` as float32, unless they are beyond its range."""
    largest = float(np.abs(values).max(where=np.isfinite(values), initial=0))
    if largest > float(np.finfo(np.float32).max):
        raise FileError(path, f"its float32 cannot hold values of size {largest:g}: rescale them")
    return values.astype(np.float32)


def storable(values: NDArray[np.float64], path: Path, like: DTypeLike) -> NDArray[Any]:
    """Return `values` in the type that `stored_type` names. Whole numbers saturate."""
    dtype = stored_type(path, like)
    if dtype.kind != "f":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def write_like(path: Path, values: NDArray[np.float64], source: Stored) -> None:
    """Write an image in the scale of `source`. It covers the same space, perhaps more finely."""
    factors = np.divide(values.shape[:3], source.values.shape[:3])
    if source.nifti is not None and np.any(factors != 1):
        finer = np.eye(4)
        for axis, factor in enumerate(factors):
            finer[axis, [axis, 3]] = 1 / factor, (1 / factor - 1) / 2
        old = source.nifti
        source = source._replace(nifti=type(old)(source.values, old.affine @ finer, old.header))
    if source.values.dtype == np.bool_ and suffix_of(path) == ".png":
        values = 255 * values
    write_array(path, storable(values, path, source.values.dtype), source)


def stored_type(path: Path, like: DTypeLike) -> np.dtype[Any]:
    """A PNG keeps the input's whole numbers. All else gets floats that are as fine as the input."""
    kind = np.dtype(np.uint8 if like == np.bool_ else like).newbyteorder("=")
    return kind if suffix_of(path) == ".png" else np.promote_types(kind, np.float32)
