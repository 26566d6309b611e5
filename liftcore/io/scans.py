"""Raw data of instruments: tomography in HDF5, BART's .cfl for MRI, and radar's flat files."""

from __future__ import annotations

import io
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.io.files import (
    FileError,
    optional_module,
    read_bytes,
    reading,
    replacing,
    replacing_together,
)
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
    # Python's own error for a missing file is the plainer one. HDF5 needs the name to follow links.
    with reading(path), path.open("rb"), h5py.File(path, "r") as file:
        if _data_set(file, "exchange/data") is None:
            raise ValueError("it has no /exchange/data, so it is not in the Data Exchange layout")

        def frames(name: str) -> Any:
            if (stored := _data_set(file, f"exchange/{name}")) is None:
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
        if (theta := _data_set(file, "exchange/theta")) is not None:
            degrees = checks.real_array("its /exchange/theta", theta[()]).astype(np.float64)
            if _text(theta.attrs.get("units", "")).lower().startswith("rad"):
                degrees = np.rad2deg(degrees)
        return Tomogram(frames("data"), frames("data_white"), frames("data_dark"), degrees)


def _data_set(file: Any, name: str) -> Any:
    """Return it, or None if the file has no such name. Raise if its values are in a missing file.

    h5py takes a broken link for no entry, and HDF5 fills a virtual data set's gaps with zeros.
    """
    parts = name.strip("/").split("/")
    for depth in range(1, len(parts) + 1):
        own = "/".join(parts[:depth])
        if (link := file.get(own, getlink=True)) is None:
            return None
        if (found := file.get(own)) is None:
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            raise ValueError(f"its /{own} is a link to {target}, which cannot be opened")
    if getattr(found, "is_virtual", False):
        layout = found.id.get_create_plist()
        sources = {
            (layout.get_virtual_filename(k), layout.get_virtual_dsetname(k))
            for k in range(layout.get_virtual_count())
        }
        for source, inner in sorted(sources):
            if not _has_source(found.file, source, inner):
                raise ValueError(
                    f"its /{name} takes values from {inner} in {source}, which is missing"
                )
    return found


def _has_source(file: Any, source: str, name: str) -> bool:
    """Look for the source of a virtual data set in the places where HDF5 does."""
    if "%b" in source + name:  # a pattern, which stands for the files that exist
        return True
    if source == ".":
        return _data_set(file, name) is not None
    given, own_folder = Path(source), Path(file.filename).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own_folder))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(own_folder), "."]
    places = [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    for place in filter(Path.is_file, [given] * given.is_absolute() + places):
        with type(file)(place, "r") as other:
            return _data_set(other, name) is not None
    return False


def write_tomogram(path: Path, scan: Tomogram) -> None:
    """It is put together in memory, since HDF5 does not recover from a write that fails."""
    h5py, image = optional_module(path, "h5py"), io.BytesIO()
    with h5py.File(image, "w") as file:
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
    with replacing(path) as stream:
        stream.write(image.getbuffer())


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
        machine.require_memory(path.stat().st_size, f"reading {path}", "crop it")
        values = np.fromfile(path, "<c8").reshape([n for n in sizes[::-1] if n > 1] or 1)
        used = [dimension for dimension, n in enumerate(sizes) if n > 1][::-1] or [0]
        beyond = "".join(BART_AXES.get(dimension, "Q") for dimension in used if dimension > 2)
        space, others = (
            [d for d in used if d < 3],
            [d for d in used if d > 2 and d not in BART_AXES],
        )
        names = beyond + "ZYX"[3 - len(space) :]
        return Raster(values, names, header={"bart": {"space": space, "others": others}})


def _bart_dimensions(path: Path, raster: Raster) -> list[int]:
    """Return BART's dimension for each axis. Those that came from a .cfl file keep theirs."""
    before = raster.header.get("bart", {"space": [], "others": []})
    space, others = before["space"], before["others"]
    if len(space) != len(raster.space):
        space = range(len(raster.space))[::-1]
    if raster.axes.count("Q") not in (0, len(others)) or {"C", "S"} <= set(raster.axes):
        raise FileError(path, f"BART has no dimensions for the axes {raster.axes}")
    free = dict.fromkeys("ZYX", iter(space)) | {"Q": iter(others)}
    fixed = {axis: dimension for dimension, axis in BART_AXES.items()}
    return [
        next(free[axis]) if axis in free else fixed[axis] for axis in raster.axes.replace("S", "C")
    ]


def write_cfl(path: Path, raster: Raster) -> None:
    dimensions = _bart_dimensions(path, raster)
    lengths = dict(zip(dimensions, raster.shape, strict=True))
    sizes = [lengths.get(dimension, 1) for dimension in range(max(16, max(dimensions) + 1))]
    with replacing_together(path, path.with_suffix(".hdr")) as (file, header):
        file.write(raster.values.transpose(np.argsort(dimensions)[::-1]).astype("<c8").tobytes())
        header.write(f"# Dimensions\n{' '.join(map(str, sizes))}\n".encode())


def read_raw(path: Path, width: int | None) -> NDArray[Any]:
    if width is None or width < 1:
        raise FileError(path, "has no header: give the length of its rows as --width")
    with reading(path):
        kind = np.dtype(RAW_TYPES[path.suffix.lower()])
        if not (size := path.stat().st_size) or size % (width * kind.itemsize):
            raise ValueError(f"its {size:,} bytes are not whole rows of {width} {kind.name} values")
        machine.require_memory(size, f"reading {path}", "crop it")
        return np.fromfile(path, kind).reshape(-1, width)
