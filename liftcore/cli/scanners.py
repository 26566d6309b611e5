"""The data and the operator of each kind of scan, for `liftcore reconstruct`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import rasters
from liftcore.cli.inputs import say
from liftcore.core import checks
from liftcore.io import arrays, orientation, scans
from liftcore.io.files import FileError, suffix_of
from liftcore.io.raster import Raster
from liftcore.operators import Fourier, Radon, coils, line_integrals


class Scan(NamedTuple):
    data: NDArray[Any]
    operator: Any
    shape: tuple[int, ...]  # the image's
    has_channels: bool = False
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    header: Mapping[str, Any] = {}  # what the image's file inherits from the data's


def _read(path: Path, beside: Raster | None = None) -> Raster:
    """Read a second file, with its axes pointing like those of the scan."""
    raster = arrays.read_array(path, may_be_complex=True)
    return raster if beside is None else orientation.directed(raster, beside)


def patterns(arguments: argparse.Namespace) -> Scan:
    data, rows = (
        np.asarray(rasters.read(arguments, arguments.data, True)),
        np.asarray(_read(arguments.patterns)),
    )
    if not 2 <= rows.ndim <= 4 or len(rows) != len(data):
        needed = f"a pattern for each of the {len(data)} measurements"
        raise FileError(arguments.patterns, f"must hold {needed}, got shape {rows.shape}")
    return Scan(data, rows.reshape(len(rows), -1), rows.shape[1:], data.ndim == 2)


def mri(arguments: argparse.Namespace) -> Scan:
    path, axis = arguments.data, None
    data = np.asarray(stored := rasters.read(arguments, path, may_be_complex=True))
    if suffix_of(path) != ".npy" and set(stored.axes) - set("CZYX"):
        raise FileError(path, f"must have only space and coils, but has the axes {stored.axes}")
    if "C" in stored.axes:
        axis = stored.axes.index("C")
    elif data.ndim > 2 and not arguments.coils:
        axis = coils.coil_axis(data)
        axis = 0 if axis is None and data.ndim == 4 else axis
    sampled = (data != 0) & ~np.isnan(data)
    if not sampled.any():
        raise FileError(path, "must hold a sample that is neither 0 nor NaN")
    if arguments.coils:
        data, sampled = (np.moveaxis(array, axis or 0, 0) for array in (data, sampled))
        operator = Fourier(
            sampled.any(0), np.asarray(_read(arguments.coils, stored)._arranged("C*TQS"))
        )
    elif axis is None:
        operator = Fourier(sampled)
    else:
        data = np.moveaxis(data, axis, 0)
        operator = Fourier.from_kspace(data)
        say("note", f"{path} has {len(data)} coils, whose sensitivities are estimated")
    inherited = {"bart": stored.header["bart"]} if "bart" in stored.header else {}
    return Scan(data, operator, operator.shape, header=inherited)


def tomography(arguments: argparse.Namespace) -> Scan:
    path, rows = arguments.data, slice(*arguments.slices or [None])
    spacing = unit = stored = None
    if suffix_of(path) in scans.HDF5:
        data, white, dark, degrees = scans.read_tomogram(path, rows)
        data = np.asarray(rasters.with_missing(arguments, {path: Raster(data, "ZYX")})[0])
    else:
        stored = rasters.read(arguments, path)
        if stored.values.ndim > 3 and stored._separate():
            raise FileError(path, f"must be one scan, but has the axes {stored.axes}")
        data, white, dark, degrees = np.asarray(stored), None, None, None
        if stored.spacing and len(stored.spacing) == data.ndim > 1:  # a pixel is a detector wide
            spacing, unit = (*stored.spacing[:-1], stored.spacing[-2]), stored.unit
        if data.ndim not in (2, 3):
            raise FileError(path, f"must be (detector, angle), or slices of that, got {data.shape}")
        if arguments.slices and (data.ndim == 2 or not (data := data[rows]).size):
            raise FileError(path, f"has no slices from {rows.start} to {rows.stop}")
    white, dark = (
        own if file is None else _read(file, stored)[rows if data.ndim == 3 else ...]
        for file, own in ((arguments.white, white), (arguments.dark, dark))
    )
    if white is not None:
        data = line_integrals(data, white, 0 if dark is None else dark)
    elif dark is not None:
        raise ValueError("dark frames need white ones too: give --white")
    if arguments.tomography:
        first, end = arguments.tomography
        degrees = np.linspace(first, end, data.shape[-1], endpoint=False)
    elif degrees is None:
        raise FileError(path, "does not hold its angles: give --tomography FROM TO")
    if suffix_of(path) in scans.HDF5 and len(data) == 1:
        data = data[0]
    size = None if arguments.size is None else checks.integer("--size", arguments.size, 1)
    operator = Radon.from_sinogram(data, degrees, size, center=arguments.center)
    if arguments.center is None and operator.center != data.shape[-2] // 2:
        say(
            "note", f"the rotation axis is at detector {operator.center:g}; --center overrides this"
        )
    return Scan(data, operator, operator.shape, False, spacing, unit)
