"""NIfTI volumes, through nibabel."""

from __future__ import annotations

import gzip
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from liftcore.io import units
from liftcore.io.files import optional_module, suffix_of
from liftcore.io.library_logs import unlogged
from liftcore.io.raster import Raster
from liftcore.runtime import machine

SUFFIXES = ".nii", ".nii.gz"

# Deflate cannot shrink data by more than this.
BEST_COMPRESSION = 1032

UNITS = {"meter": "m", "mm": "mm", "micron": "um"}  # in the order of their codes

# Its own colours are bytes. One that we wrote last is marked by this intent name.
COLOURS_LAST = b"colours last"


def read(path: Path) -> Raster:
    """From a stream, as nibabel would look for a suffix of mixed case under another name."""
    nibabel, packed = optional_module(path, "nibabel"), suffix_of(path) == ".nii.gz"
    with gzip.open(path) if packed else path.open("rb") as file, unlogged("nibabel.global"):
        start = file.read(348)
        file.seek(0)
        if b"n+1" not in start[344:] and b"n+2" not in start[:8]:
            raise ValueError("it is cut short, or has no NIfTI header")
        kind = nibabel.Nifti2Image if b"n+2" in start[:8] else nibabel.Nifti1Image
        image = kind.from_stream(file)
        promised = math.prod(image.shape) * image.get_data_dtype().itemsize
        if not promised:
            raise ValueError(f"holds no array of pixels: its shape is {image.shape}")
        if promised > path.stat().st_size * (BEST_COMPRESSION if packed else 1):
            raise ValueError(f"its header promises {promised:,} bytes, which it does not hold")
        machine.require_memory(2 * promised, f"reading {path}", "crop it")
        values = np.array(np.asanyarray(image.dataobj))
        file.read()  # gzip tests its checksum at the end

    header, colour = image.header, image.header["intent_name"].item() == COLOURS_LAST
    if values.dtype.names:  # its own RGB and RGBA
        values, colour = np.stack([values[name] for name in values.dtype.names[:3]], -1), True
    axes = "XYZTCQQ"[: values.ndim - colour] + "S" * colour
    spare = tuple(k for k in range(3, values.ndim - colour) if values.shape[k] == 1)
    values, axes = values.squeeze(spare), "".join(a for k, a in enumerate(axes) if k not in spare)
    zooms = tuple(map(float, header.get_zooms()[: sum(axis in "XYZ" for axis in axes)]))
    placed = (header["qform_code"] or header["sform_code"]) and np.isfinite(image.affine).all()
    facts = {"nifti": header, "nifti_affine": image.affine, "stored_type": header.get_data_dtype()}
    if facts["stored_type"].names:
        facts["stored_type"] = values.dtype
    if (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        facts["scaling"] = True
    return Raster(
        values,
        axes,
        spacing=zooms if all(0 < size < math.inf for size in zooms) else None,
        unit=dict(enumerate(UNITS.values(), 1)).get(int(header["xyzt_units"]) & 7),
        affine=image.affine if placed else None,
        header=facts,
    )


def _fresh_header(kind: Any, raster: Raster) -> Any:
    spacing, unit = raster.spacing, raster.unit
    if spacing and unit in units.METRES and unit not in UNITS.values():
        wanted = "um" if units.METRES[unit] < 1e-6 else "mm"
        spacing, unit = tuple(units.converted(size, unit, wanted) for size in spacing), wanted
    affine = (
        np.diag([*[*(spacing or ()), 1, 1, 1][:3], 1.0]) if raster.affine is None else raster.affine
    )
    header = kind(raster.values, affine, dtype=raster.dtype).header
    if raster.affine is None and spacing:  # its size is known, but not its place
        header.set_sform(None, 0)
    header.set_xyzt_units({short: name for name, short in UNITS.items()}.get(unit or ""))
    return header


def _moved_header(kind: Any, raster: Raster) -> Any:
    """Both of its transforms follow a finer grid, and keep their codes."""
    old = raster.header["nifti"]
    header = kind.header_class.from_header(old, check=False)
    if (to_stored := raster.header.get("to_stored")) is not None:
        if old["qform_code"]:
            header.set_qform(old.get_qform() @ to_stored, int(old["qform_code"]))
        if old["sform_code"]:
            header.set_sform(old.get_sform() @ to_stored, int(old["sform_code"]))
        header["pixdim"][1:4] = old["pixdim"][1:4] * to_stored.diagonal()[:3]
    header["cal_min"] = header["cal_max"] = 0  # the display range was the input's
    header["sizeof_hdr"], header["magic"] = header.sizeof_hdr, header.single_magic
    return header


def _follows_its_header(raster: Raster) -> bool:
    """It does not if the user has given it another affine."""
    if "nifti" not in raster.header:
        return False
    expected = raster.header["nifti_affine"] @ raster.header.get("to_stored", np.eye(4))
    return raster.affine is None or np.allclose(raster.affine, expected)


def write(path: Path, file: BinaryIO, raster: Raster, dtype: np.dtype[Any]) -> None:
    """nibabel scales floats into a `dtype` of whole numbers."""
    nibabel, raster = optional_module(path, "nibabel"), raster._arranged("*TCQS")
    values = raster.values
    if set(raster.axes) & set("TC"):  # these are the fourth and the fifth axis
        lacking = [*range(len(raster.space), 3), *[3] * ("T" not in raster.axes)]
        values = np.expand_dims(values, lacking)
    wide = max(values.shape) >= 2**15 or isinstance(
        raster.header.get("nifti"), nibabel.Nifti2Header
    )
    kind = nibabel.Nifti2Image if wide else nibabel.Nifti1Image
    header = (_moved_header if _follows_its_header(raster) else _fresh_header)(kind, raster)
    if intent := raster.header.get("intent"):
        header.set_intent(*intent)
    elif raster.has_colour or header["intent_name"].item() == COLOURS_LAST:
        header["intent_name"] = COLOURS_LAST * raster.has_colour
    data = kind(values, None, header, dtype=dtype).to_bytes()
    file.write(gzip.compress(data, 1, mtime=0) if path.suffix.lower() == ".gz" else data)
