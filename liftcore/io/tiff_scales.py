"""A TIFF's scales of space and of values: from OME-XML, ImageJ's notes, or the plain tags."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.io import units
from liftcore.io.raster import Raster

RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
INCH, CENTIMETRE, NO_UNIT = 2, 3, 1

# ImageJ's codes for a calibration: 0 to 3 are polynomials of degree 1 to 4.
POLYNOMIALS, UNCALIBRATED = range(4), 20


def _from_ome(text: str) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    if pixels is None:
        return {}, None, {}
    unit_of = {a: units.named(pixels.get(f"PhysicalSize{a}Unit", "um")) for a in "XYZ"}
    sizes = {
        axis: units.converted(float(size), unit_of[axis], unit_of["X"])
        for axis in "XYZ"
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }
    notes: dict[str, Any] = {"dialect": "ome"}
    if interval := pixels.get("TimeIncrement"):
        notes["interval"] = float(interval), pixels.get("TimeIncrementUnit", "s")
    if all(names := [channel.get("Name") for channel in pixels.iterfind("{*}Channel")]):
        notes["channel_names"] = names
    return sizes, unit_of["X"], notes


def _from_tags(file: Any) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    tags, sizes, notes = file.pages.first.tags, {}, {}
    for axis in "XY":
        if isinstance(ratio := tags.valueof(f"{axis}Resolution"), tuple) and ratio[0]:
            sizes[axis] = ratio[1] / ratio[0]
    unit = RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit", INCH))
    if imagej := file.imagej_metadata:
        unit = units.named(imagej.get("unit")) or unit
        sizes["Z"] = abs(float(imagej.get("spacing", 1)))
        for axis in sizes.keys() - {"X"}:
            own_unit = units.named(imagej.get(f"{axis.lower()}unit", unit))
            sizes[axis] = units.converted(sizes[axis], own_unit, unit)
        if "finterval" in imagej:
            notes["interval"] = float(imagej["finterval"]), str(imagej.get("tunit", "s"))
    if unit is None and set(sizes.values()) == {1}:
        sizes = {}  # what writers put when they know nothing
    return sizes, unit, notes


def facts(file: Any, axes: str) -> dict[str, Any]:
    """Return the fields of a Raster. Without the size of each axis, there is no spacing."""
    sizes, unit, notes = _from_ome(file.ome_metadata) if file.is_ome else _from_tags(file)
    sizes = {axis: size for axis, size in sizes.items() if 0 < size < math.inf}
    if all(axis in sizes for axis in axes if axis in "ZYX"):
        spacing = tuple(sizes[axis] for axis in axes if axis in "ZYX")
        return {"spacing": spacing, "unit": unit, "header": notes}
    if "X" in sizes and "Y" in sizes:
        return {"unit": unit, "header": notes | {"plane_spacing": (sizes["Y"], sizes["X"])}}
    return {"header": notes}


def calibrated(raster: Raster, imagej: dict[str, Any], path: Path) -> Raster:
    """Apply ImageJ's calibration of grey values, by which it also stores signed 16 bits."""
    function = imagej.get("cf", UNCALIBRATED)
    if function == UNCALIBRATED or raster.has_colour or raster.dtype.char not in "BHh":
        return raster
    if function not in POLYNOMIALS:
        warn_caller(
            f"{path} has a calibration by ImageJ's function {function}, which is not applied: "
            "convert it to 32 bits there",
            UserWarning,
        )
        return raster
    limits = np.iinfo(raster.dtype)
    coefficients = [float(imagej.get(f"c{power}", 0)) for power in range(function + 2)]
    # ImageJ counts the levels from 0, also where they are stored with a sign.
    table = np.polynomial.polynomial.polyval(np.arange(2.0**limits.bits), coefficients)
    table = np.maximum(table, 0) if imagej.get("zeroclip") else table
    values = table.astype(np.float32)[raster.values.astype(np.int32) - limits.min]
    whole = not np.any(table % 1) and values.min() >= -(2**15) and values.max() < 2**15
    return dataclasses.replace(raster, values=values.astype(np.int16) if whole else values)


def _sizes(raster: Raster) -> dict[str, float]:
    sizes = raster.spacing or raster.header.get("plane_spacing", ())
    if not raster.spacing and "to_stored" in raster.header:
        sizes = sizes and tuple(sizes * raster.header["to_stored"].diagonal()[1:3])
    return dict(zip("XYZ", sizes[::-1], strict=False))


def plain_options(raster: Raster) -> dict[str, Any]:
    """Return tifffile's options for the size of a pixel within a page."""
    if len(sizes := _sizes(raster)) < 2:
        return {}
    unit = raster.unit if raster.unit == "inch" else "cm"
    code = (
        {"inch": INCH, "cm": CENTIMETRE}[unit or "cm"] if raster.unit in units.METRES else NO_UNIT
    )
    scale = units.converted(1, raster.unit, unit) if code != NO_UNIT else 1
    density = [1 / (scale * sizes[axis]) for axis in "XY"]
    return {"resolution": density, "resolutionunit": code} if max(density) < 2**32 else {}


def imagej_options(raster: Raster, axes: str) -> dict[str, Any]:
    sizes, notes = _sizes(raster), {"axes": axes}
    more: dict[str, Any] = {"spacing": sizes["Z"]} if "Z" in sizes else {}
    if raster.unit and raster.unit.isalnum():
        more["unit"] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in raster.unit)
    if (
        (interval := raster.header.get("interval"))
        and interval[1].isascii()
        and interval[1].isalnum()
    ):
        more |= {"finterval": interval[0], "tunit": interval[1]}
    density = {"resolution": (1 / sizes["X"], 1 / sizes["Y"])} if len(sizes) > 1 else {}
    return {"imagej": True, "metadata": notes | more, **density}


def ome_options(raster: Raster, axes: str) -> dict[str, Any]:
    notes: dict[str, Any] = {"axes": axes}
    unit = {"um": "\N{MICRO SIGN}m", "inch": "in"}.get(raster.unit or "", raster.unit)
    for axis, size in _sizes(raster).items():
        notes[f"PhysicalSize{axis}"] = size
        notes[f"PhysicalSize{axis}Unit"] = unit if raster.unit in units.METRES else "pixel"
    if (interval := raster.header.get("interval")) and interval[1].isalpha():
        notes |= {
            "TimeIncrement": interval[0],
            "TimeIncrementUnit": interval[1].replace("sec", "s"),
        }
    names = raster.header.get("channel_names", ())
    if "C" in axes and len(names) == raster.shape[raster.axes.index("C")]:
        notes["Channel"] = {"Name": list(names)}
    return {"ome": True, "metadata": notes}
