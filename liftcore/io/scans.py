"""Raw data of instruments: tomography in HDF5, BART's .cfl for MRI, and radar's flat files."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.io.files import FileError, optional_module, read_bytes, reading, replacing
from liftcore.io.raster import Raster
from liftcore.runtime import machine

HDF5 = (".h5", ".hdf5", ".hdf")

BART_AXES = {3: "C", 10: "T"}

# An interferogram and its coherence, as ISCE and SNAPHU store them: rows without a header.
RAW_TYPES = {".int": "<c8", ".cor": "<f4"}


class Tomogram(NamedTuple):
    """A raw tomographic scan. What its file lacks is None.

    Attributes
    ----------
    counts, white, dark
        As for `operators.line_integrals`, each of shape (slice, detector, frame).
    degrees
        The angle of each frame of `counts`.

    Examples
    --------
    >>> counts, white = np.full((1, 8, 2), 50.0), np.full((1, 8, 1), 100.0)
    >>> lc.io.write("scan.h5", lc.io.Tomogram(counts, white, None, np.array([0.0, 90.0])))
    >>> lc.io.read("scan.h5").degrees
    array([ 0., 90.])
    """

    counts: NDArray[Any]
    white: NDArray[Any] | None
    dark: NDArray[Any] | None
    degrees: NDArray[np.float64] | None


def read_tomogram(path: Path, rows: slice = slice(None)) -> Tomogram:
    """See De Carlo and others, "Scientific Data Exchange" (2014). Only `rows` are read."""
    h5py = optional_module(path, "h5py")
    with reading(path), path.open("rb") as stream, h5py.File(stream, "r") as file:
        if "exchange/data" not in file:
            raise ValueError("it has no /exchange/data, so it is not in the Data Exchange layout")

        def frames(name: str) -> Any:
            if (stored := file.get(f"exchange/{name}")) is None:
                return None
            if getattr(stored, "ndim", 0) != 3:
                raise ValueError(f"its /exchange/{name} must have the axes theta, y and x")
            # Sinograms may come first, as "y:theta:x".
            by_row = _text(stored.attrs.get("axes", "")).startswith("y:")
            chosen = len(range(stored.shape[0 if by_row else 1])[rows])
            if not chosen:
                raise ValueError(f"its /exchange/{name} of shape {stored.shape} has no such slices")
            needed = 24 * chosen * stored.shape[1 if by_row else 0] * stored.shape[2]
            machine.require_memory(needed, f"reading {path}", "choose some with --slices")
            values = stored[rows].swapaxes(1, 2) if by_row else np.moveaxis(stored[:, rows], 0, 2)
            return checks.real_array(f"its /exchange/{name}", values)

        degrees = None
        if (theta := file.get("exchange/theta")) is not None:
            degrees = checks.real_array("its /exchange/theta", theta[()]).astype(np.float64)
            if _text(theta.attrs.get("units", "")).lower().startswith("rad"):
                degrees = np.rad2deg(degrees)
        return Tomogram(frames("data"), frames("data_white"), frames("data_dark"), degrees)


def write_tomogram(path: Path, scan: Tomogram) -> None:
    h5py = optional_module(path, "h5py")
    with replacing(path) as stream, h5py.File(stream.name, "w") as file:
        file["implements"] = "exchange"
        for ending, frames in zip(("", "_white", "_dark"), scan[:3], strict=True):
            if frames is not None:
                if np.ndim(frames) != 3:
                    raise ValueError(
                        f"frames must be (slice, detector, frame), got shape {np.shape(frames)}"
                    )
                file[f"exchange/data{ending}"] = np.moveaxis(frames, 2, 0)
                file[f"exchange/data{ending}"].attrs["axes"] = f"theta{ending}:y:x"
        if scan.degrees is not None:
            file["exchange/theta"] = scan.degrees
            file["exchange/theta"].attrs["units"] = "degrees"


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def read_cfl(path: Path) -> Raster:
    """Axes of length one are left out, and C counts the coils.

    BART stores its first dimension fastest, so the axes come in the reverse of its order.
    """
    header = path.with_suffix(".hdr")
    lines = [line.strip() for line in read_bytes(header).splitlines()]
    try:
        sizes = [int(word) for word in lines[lines.index(b"# Dimensions") + 1].split()]
    except (ValueError, IndexError):
        raise FileError(header, "must have whole numbers below a line '# Dimensions'") from None
    with reading(path):
        if min(sizes, default=0) < 1 or path.stat().st_size != 8 * math.prod(sizes):
            raise ValueError(f"its size does not match the dimensions {sizes} in {header.name}")
        values = np.fromfile(path, "<c8").reshape([n for n in sizes[::-1] if n > 1] or 1)
        beyond = [BART_AXES.get(axis, "Q") for axis, n in enumerate(sizes) if n > 1 and axis > 2]
        names = "".join(beyond[::-1]) + "ZYX"[3 - values.ndim + len(beyond) :]
        return Raster(values, names)


def write_cfl(path: Path, raster: Raster) -> None:
    if "Q" in raster.axes or (raster.has_colour and "C" in raster.axes):
        raise FileError(path, f"BART has no dimensions for the axes {raster.axes}")
    if raster.has_colour:
        raster = Raster(raster.values, raster.axes.replace("S", "C"))
    raster, sizes = raster._arranged("TC*"), [1] * 16
    sizes[: len(raster.space)] = raster.space[::-1]
    for place, axis in BART_AXES.items():
        sizes[place] = raster.shape[raster.axes.index(axis)] if axis in raster.axes else 1
    with replacing(path) as file, replacing(path.with_suffix(".hdr")) as header:
        file.write(raster.values.astype("<c8").tobytes())
        header.write(f"# Dimensions\n{' '.join(map(str, sizes))}\n".encode())


def read_raw(path: Path, width: int | None) -> NDArray[Any]:
    if width is None or width < 1:
        raise FileError(path, "has no header: give the length of its rows as --width")
    with reading(path):
        kind = np.dtype(RAW_TYPES[path.suffix.lower()])
        if not (size := path.stat().st_size) or size % (width * kind.itemsize):
            raise ValueError(f"its {size:,} bytes are not whole rows of {width} {kind.name} values")
        return np.fromfile(path, kind).reshape(-1, width)
