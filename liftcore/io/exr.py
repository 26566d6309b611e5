"""OpenEXR pictures: their layers and their windows."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from liftcore.io.complaints import complaints
from liftcore.io.files import optional_module
from liftcore.io.raster import Raster, with_alpha_apart
from liftcore.runtime import machine

MAGIC = b"\x76\x2f\x31\x01"

# What renderers call the finished picture, among its passes.
FINISHED = "rgba", "rgb", "combined", "beauty"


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


def read(path: Path, layer: str | None) -> Raster:
    with path.open("rb") as file:
        if file.read(4) != MAGIC:
            raise ValueError("it is not an OpenEXR file")
    module, layers = optional_module(path, "OpenEXR"), {}
    # OpenEXR prints its errors, and may then return what it has.
    with complaints() as said, contextlib.suppress(RuntimeError, ValueError, IndexError):
        layers = _layers(module.File(str(path), separate_channels=True).parts)
    if not layers:
        raise ValueError(f"it is damaged or cut short ({said[0] if said else 'no pixels'})")
    for part, channels in list(layers.values()):  # a lone channel beside the colours, such as Z
        if layer in channels and layer not in layers:
            layers[layer] = part, {layer: channels[layer]}
    part, channels = layers[_chosen(layers, layer)]
    names = _picture_channels(channels) or list(channels) * (len(channels) == 1)
    if not names:
        raise ValueError(f"it needs channels R, G and B, or Y, and has {', '.join(channels)}")
    values = np.stack([channels[name].pixels for name in names], -1)
    values = _in_display_window(values, part.header)
    return Raster(values[..., 0]) if len(names) == 1 else with_alpha_apart(values, "YXS")


def write(path: Path, file: BinaryIO, raster: Raster) -> None:
    module = optional_module(path, "OpenEXR")
    planes = np.moveaxis(np.atleast_3d(raster.values), 2, 0)
    channels = dict(zip("RGB" if len(planes) == 3 else "Y", planes, strict=True))
    channels |= {} if raster.alpha is None else {"A": raster.alpha}
    header = {"compression": module.ZIP_COMPRESSION, "type": module.scanlineimage}
    module.File(header, {name: np.ascontiguousarray(p) for name, p in channels.items()}).write(
        file.name
    )
