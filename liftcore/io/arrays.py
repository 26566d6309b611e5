"""Reads and writes a Raster in the format that its file's name asks for."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.core import checks
from liftcore.core.loop import warn_caller
from liftcore.io import exr, nifti, pfm, radiance, scans, tiff
from liftcore.io.colours import white_of
from liftcore.io.files import (
    FileError,
    check_writable,
    optional_module,
    read_bytes,
    reading,
    replacing,
    suffix_of,
)
from liftcore.io.images import read_npy, read_picture, write_picture
from liftcore.io.raster import Raster

JPEG = ".jpg", ".jpeg"
VOLUMES = (".npy", *nifti.SUFFIXES, *tiff.SUFFIXES, ".cfl")
SUFFIXES = (*VOLUMES, ".pfm", ".exr", ".hdr", ".png", *JPEG)

# The formats that hold only some types. The first is their default.
TYPES = {
    ".pfm": ["float32"],
    ".hdr": ["float32"],
    ".exr": ["float32", "float16"],
    ".cfl": ["complex64"],
}
TYPES |= {".png": ["uint8", "uint16"]} | {suffix: ["uint8"] for suffix in JPEG}


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_array(
    path: Path, may_be_complex: bool = False, layer: str | None = None, first_only: bool = False
) -> Raster:
    """With `first_only`, the later pages of a plain TIFF are left out."""
    suffix = suffix_of(path)
    with reading(path):
        if layer is not None and suffix != ".exr":
            raise ValueError("only an OpenEXR file has layers")
        if suffix in nifti.SUFFIXES:
            raster = nifti.read(path)
        elif suffix == ".npy":
            raster = Raster(read_npy(path))
        elif suffix == ".cfl":
            raster = scans.read_cfl(path)
        elif suffix == ".pfm":
            raster = Raster(pfm.decode(read_bytes(path)))
        elif suffix == ".exr":
            raster = exr.read(path, layer)
        elif suffix in radiance.SUFFIXES:
            raster = Raster(radiance.decode_rgbe(read_bytes(path)))
        else:
            raster = tiff.read(path, first_only) if _is_tiff(path) else read_picture(path)
        checks.number_array("it", raster.values, may_be_complex)
    return raster


def read_image(path: Path, layer: str | None = None) -> Raster:
    """Return one picture. Of a TIFF's plain pages, the first counts."""
    raster = read_array(path, layer=layer, first_only=True)
    if raster.axes in ("ZYX", "TYX", "ZYXS", "TYXS") and suffix_of(path) != ".npy":
        alpha = None if raster.alpha is None else raster.alpha[0]
        return Raster(raster.values[0], raster.axes[1:], missing=raster.missing, alpha=alpha)
    if raster.axes in ("CYX", "YXC"):
        bands = raster._arranged("*C")
        if bands.shape[2] == 3 or raster.header.get("colours_first"):
            return dataclasses.replace(bands, values=bands.values[..., :3], axes="YXS")
    if raster._separate():
        raise FileError(path, f"must be one grey or colour picture, but has the axes {raster.axes}")
    if raster.axes == "ZYX" and raster.shape[2] <= 2:  # a bare array with few channels
        return Raster(raster.values, "YXS")
    return raster._with_space(2)


def stored_type(path: Path, like: DTypeLike, wanted: DTypeLike | None = None) -> np.dtype[Any]:
    """By default, a picture keeps the input's whole numbers, and all else gets floats as fine."""
    allowed, suffix = TYPES.get(suffix_of(path)), suffix_of(path)
    kind = np.dtype(like if wanted is None else wanted).newbyteorder("=")
    kind = np.dtype(np.uint8) if kind == np.bool_ else kind
    if wanted is None and suffix not in (".png", *JPEG):
        kind = np.dtype(allowed[0]) if allowed else np.promote_types(kind, np.float32)
    if (allowed and kind.name not in allowed) or (suffix in nifti.SUFFIXES and kind == np.float16):
        holds = " or ".join(allowed or ["no float16"])
        raise FileError(
            path,
            f"a {suffix[1:].upper()} cannot hold these {kind} values, as it takes {holds}: choose "
            "another format or --dtype",
        )
    return kind


def check_output(path: Path, raster: Raster, channels: int | None = None) -> None:
    """Raise unless `path` can be written, and its format can hold an array with these axes."""
    check_writable(path, SUFFIXES)
    suffix = suffix_of(path)
    if library := "nibabel" if suffix in nifti.SUFFIXES else "OpenEXR" * (suffix == ".exr"):
        optional_module(path, library)
    channels = (raster.shape[-1] if raster.has_colour else 1) if channels is None else channels
    allowed = (1, 3, 4) if suffix == ".png" else (1, 3)
    if suffix not in VOLUMES and (
        not len(raster.grid) == len(raster.space) == 2 or channels not in allowed
    ):
        raise FileError(
            path, f"cannot hold shape {raster.grid} with {channels} channels: write .tif or .npy"
        )


def single(path: Path, values: NDArray[Any]) -> NDArray[np.float32]:
    return _floats(path, values, np.dtype(np.float32))


def _floats(path: Path, values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if values.dtype.kind in "fc":
        largest = float(np.abs(values).max(where=np.isfinite(values), initial=0))
        if largest > float(np.finfo(dtype).max):
            raise FileError(
                path, f"its {dtype} cannot hold values of size {largest:g}: rescale them"
            )
    return values.astype(dtype)


def _mark(raster: Raster, dtype: np.dtype[Any]) -> float | None:
    """Return the value for missing ones, if these whole numbers have it."""
    mark, limits = raster.missing, np.iinfo(dtype)
    return mark if mark is not None and limits.min <= mark <= limits.max and mark % 1 == 0 else None


def check_holes(path: Path, raster: Raster, dtype: np.dtype[Any]) -> None:
    """Raise unless this type can mark the raster's missing values."""
    if dtype.kind in "iu" and _mark(raster, dtype) is None:
        raise FileError(path, f"its {dtype} cannot hold missing values: choose floats with --dtype")


def _whole_numbers(path: Path, raster: Raster, dtype: np.dtype[Any]) -> NDArray[Any]:
    """They saturate, and only a missing value becomes the mark for one."""
    limits, values, mark = np.iinfo(dtype), np.asarray(raster), _mark(raster, dtype)
    if (holes := np.isnan(values)).any():
        check_holes(path, raster, dtype)
    width = float(limits.max) - limits.min
    if np.mean((values > limits.max + width / 2) | (values < limits.min - width / 2)) > 1e-3:
        warn_caller(f"{path}: many values lie far beyond {dtype}, and are clipped", UserWarning)
    elif (
        values.dtype.kind == "f"
        and not holes.all()
        and 0 < np.nanmax(np.abs(values)) <= 1
        and np.any(values[~holes] % 1)
    ):
        warn_caller(f"{path}: the values are at most 1, and are rounded to {dtype}", UserWarning)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    whole = (
        np.rint(np.where(holes, 0, values), dtype=np.float64)
        .clip(limits.min, highest)
        .astype(dtype)
    )
    if mark is not None:
        clashes = dataclasses.replace(raster, values=whole)._holes()
        whole[clashes] = int(mark) + (1 if mark < limits.max else -1)
        whole[holes] = mark
    return whole


def _in_type(path: Path, raster: Raster, dtype: np.dtype[Any]) -> Raster:
    if raster.dtype.kind == "c" and dtype.kind != "c":
        raise FileError(path, f"its {dtype} cannot hold complex values: write .npy or .cfl")
    values, missing, alpha = raster.values, raster.missing, raster.alpha
    if dtype.kind in "iu":
        values = values if values.dtype == dtype else _whole_numbers(path, raster, dtype)
        missing = _mark(raster, dtype)
    else:
        values = _floats(path, np.asarray(raster), dtype)
        # Only a TIFF can say which value is missing, so the others get NaN.
        if suffix_of(path) in tiff.SUFFIXES and missing is not None:
            fits = np.isinf(missing) or abs(missing) <= float(np.finfo(dtype).max)
            missing = float(dtype.type(missing).real) if fits else np.nan
            values[np.isnan(values)] = missing
    if alpha is not None:
        alpha = alpha * (white_of(dtype) / white_of(alpha.dtype))
        alpha = (np.rint(alpha).clip(0, white_of(dtype)) if dtype.kind in "iu" else alpha).astype(
            dtype
        )
    return dataclasses.replace(raster, values=values, missing=missing, alpha=alpha)


def write_array(path: Path, raster: Raster, dtype: DTypeLike | None = None) -> None:
    """The values keep their scale. By default they keep their type too, if the format has it."""
    check_output(path, raster)
    suffix = suffix_of(path)
    keeps = raster.dtype.name in TYPES.get(suffix, [raster.dtype.name])
    kind = stored_type(path, raster.dtype, raster.dtype if dtype is None and keeps else dtype)
    if raster.dtype == np.bool_ and suffix in (".png", *JPEG):
        raster = dataclasses.replace(raster, values=raster.values * np.uint8(255))
    if suffix in (".exr", ".png"):  # the first has alpha multiplied in, and the second has not
        raster = raster._premultiplied(suffix == ".exr")
    keeps_primaries = suffix == ".exr" or (suffix in tiff.SUFFIXES and kind.kind == "f")
    if "chromaticities" in raster.header and raster.has_colour and not keeps_primaries:
        warn_caller(
            f"{path} cannot say that its primaries are not sRGB's: write .exr, or floats as .tif",
            UserWarning,
        )
    # A NIfTI file whose whole numbers were scaled gets a new scale.
    rescaled = suffix in nifti.SUFFIXES and raster.header.get("scaling") is True
    raster = _in_type(
        path,
        raster,
        raster.dtype if rescaled and raster.dtype.kind == "f" and kind.kind in "iu" else kind,
    )
    values = (
        raster.values[..., 0]
        if raster.shape[2:] == (1,) and suffix not in VOLUMES
        else raster.values
    )
    if suffix in (".png", *JPEG):
        has_alpha = suffix == ".png" and raster.alpha is not None
        return write_picture(
            path, np.dstack([values, np.asarray(raster.alpha)]) if has_alpha else values
        )
    if suffix == ".cfl":
        return scans.write_cfl(path, raster)
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".pfm":
            pfm.write(file, values)
        elif suffix == ".exr":
            exr.write(path, file, raster)
        elif suffix == ".hdr":
            if not np.all((values >= 0) & (values < 2.0**127)):
                raise FileError(path, "it cannot hold negative or missing values: write .exr")
            file.write(
                radiance.encode_rgbe(np.broadcast_to(np.atleast_3d(values), (*raster.grid, 3)))
            )
        elif suffix in tiff.SUFFIXES:
            tiff.write(path, file, raster)
        else:
            nifti.write(path, file, raster, kind)
