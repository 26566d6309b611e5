"""OpenEXR pictures: their layers and their windows."""

from __future__ import annotations

import contextlib
import math
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from liftcore.io import colours
from liftcore.io.files import FileError, optional_module
from liftcore.io.raster import Raster, with_alpha_apart
from liftcore.runtime import machine

MAGIC = b"\x76\x2f\x31\x01"

# What renderers call the finished picture, among its passes.
FINISHED = "rgba", "rgb", "combined", "beauty"

# The attributes that say how to show a picture, besides its chromaticities.
PASSED_ON = "pixelAspectRatio", "whiteLuminance", "adoptedNeutral", "colorInteropID"

# Bits of the version field.
TILED, DEEP, MULTIPART = 1 << 9, 1 << 11, 1 << 12


def _is_whole(data: bytes) -> bool:
    """Tell whether the last chunk of pixels ends within the file.

    OpenEXR does not report a write that a full disk cuts short, and on reading such a file it
    prints to the terminal. The headers are followed by the table of the chunks' offsets.
    """
    try:
        (version,), place, tiled = struct.unpack_from("<I", data, 4), 8, list[bool]()
        while not tiled or (version & MULTIPART and data[place]):
            tiled.append(bool(version & TILED))
            while data[place]:  # an attribute has a name, a type, a size and a value
                tiled[-1] |= bool(version & MULTIPART) and data.startswith(b"tiles\0", place)
                place = data.index(0, data.index(0, place) + 1) + 1
                place += 4 + struct.unpack_from("<I", data, place)[0]
            place += 1
        place, first, last = place + bool(version & MULTIPART), len(data), 0
        while place < first:
            (offset,), place = struct.unpack_from("<Q", data, place), place + 8
            first, last = min(first, offset), max(last, offset)
        part = struct.unpack_from("<I", data, last)[0] if version & MULTIPART else 0
        last += 4 * bool(version & MULTIPART) + (16 if tiled[part] else 4)  # past its position
        end = last + 4 + struct.unpack_from("<I", data, last)[0]
    except (IndexError, ValueError, OverflowError, struct.error):
        return False
    return first == place and bool(version & DEEP or end <= len(data))


def _layers(parts: list[Any]) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Return each layer's part and channels. A name is the layer, a full stop, and the channel."""
    layers: dict[str, tuple[Any, dict[str, Any]]] = {}
    for number, part in enumerate(parts):
        for name, channel in part.channels.items():
            layer, _, own = name.rpartition(".")
            layer = layer or (part.name() or f"part {number}" if len(parts) > 1 else "")
            layers.setdefault(layer, (part, {}))[1].setdefault(own, channel)
    return layers


def _picture_channels(channels: dict[str, Any]) -> list[str]:
    if all(colour in channels for colour in "RGB"):
        return [*"RGB", *"A" * ("A" in channels)]
    # X, Y and Z are a normal or a position, and RY and BY go with Y as colour.
    if "Y" in channels and not channels.keys() & {"X", "RY"}:
        return ["Y", *"A" * ("A" in channels)]
    return []


def _chosen(layers: dict[str, tuple[Any, dict[str, Any]]], wanted: str | None) -> str:
    pictures = [name for name, (_, channels) in layers.items() if _picture_channels(channels)]
    finished = [name for name in pictures if name.rpartition(".")[2].lower() in FINISHED]
    listed = ", ".join(name or '""' for name in layers)
    if wanted is not None and wanted not in layers:
        raise ValueError(f"it has no layer {wanted!r}, only {listed}")
    for names in (
        [wanted] * (wanted is not None),
        [""] * ("" in pictures),
        finished,
        pictures,
        list(layers),
    ):
        if len(names) == 1:
            return str(names[0])
        if names:
            break
    raise ValueError(f"it has several layers, so choose one with --layer, or layer=: {listed}")


def _in_display_window(values: NDArray[Any], header: dict[str, Any]) -> NDArray[Any]:
    """Both windows include their ends. What has no data is black."""
    (data, _), (low, high) = (
        np.array(header[name], np.int64)[:, ::-1] for name in ("dataWindow", "displayWindow")
    )
    shape = (*map(int, high - low + 1), values.shape[2])
    machine.require_memory(math.prod(shape) * values.itemsize, "its display window", "crop it")
    shown = np.zeros(shape, values.dtype)
    start = np.maximum(data, low)
    end = np.maximum(np.minimum(data + values.shape[:2], high + 1), start)
    shown[tuple(map(slice, start - low, end - low))] = values[
        tuple(map(slice, start - data, end - data))
    ]
    return shown


def _parts(path: Path) -> list[Any]:
    if not (data := path.read_bytes()).startswith(MAGIC):
        raise ValueError("it is not an OpenEXR file")
    module = optional_module(path, "OpenEXR")
    with contextlib.suppress(RuntimeError, ValueError, IndexError):
        headers = module.File(str(path), header_only=True).parts if _is_whole(data) else []
        values = sum(
            len(part.header["channels"]) * math.prod(np.ptp(part.header["dataWindow"], 0) + 1.0)
            for part in headers
        )
        machine.require_memory(8 * int(values), f"reading {path}", "crop it")
        # OpenEXR leaves out the parts that it cannot decode.
        parts = module.File(str(path), separate_channels=True).parts if headers else []
        if parts and len(parts) == len(headers):
            return list(parts)
    raise ValueError("it is damaged or cut short")


def read(path: Path, layer: str | None) -> Raster:
    layers = _layers(_parts(path))
    for part, channels in list(layers.values()):  # a lone channel beside the colours, such as Z
        if layer in channels and layer not in layers:
            layers[layer] = part, {layer: channels[layer]}
    part, channels = layers[_chosen(layers, layer)]
    names = _picture_channels(channels) or list(channels) * (len(channels) == 1)
    if not names:
        raise ValueError(f"it needs channels R, G and B, or Y, and has {', '.join(channels)}")
    values = np.stack([channels[name].pixels for name in names], -1)
    values = _in_display_window(values, part.header)
    header = {"exr": {name: part.header[name] for name in PASSED_ON if name in part.header}}
    header |= colours.primaries_note(part.header.get("chromaticities"))
    if len(names) == 1:
        return Raster(values[..., 0], header=header)
    return with_alpha_apart(values, "YXS", premultiplied=True, header=header)


def write(path: Path, file: BinaryIO, raster: Raster) -> None:
    module = optional_module(path, "OpenEXR")
    planes = np.moveaxis(np.atleast_3d(raster.values), 2, 0)
    channels = dict(zip("RGB" if len(planes) == 3 else "Y", planes, strict=True))
    channels |= {} if raster.alpha is None else {"A": raster.alpha}
    header = {"compression": module.ZIP_COMPRESSION, "type": module.scanlineimage}
    header |= raster.header.get("exr", {})
    if primaries := raster.header.get("chromaticities"):
        header["chromaticities"] = primaries
    picture = module.File(header, {name: np.ascontiguousarray(p) for name, p in channels.items()})
    try:
        picture.write(os.fspath(file.name))
    except RuntimeError as error:
        raise FileError(path, str(error).rpartition('". ')[2]) from None
    if not _is_whole(Path(file.name).read_bytes()):
        raise FileError(path, "only a part of it was written: the disk may be full")
