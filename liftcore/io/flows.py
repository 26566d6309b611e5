"""Flow fields (height, width, x and y): their files, their colours and their scores."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.io import arrays, tiff
from liftcore.io.files import FileError, check_writable, read_bytes, replacing, suffix_of
from liftcore.io.images import write_picture
from liftcore.io.raster import Raster

Field = NDArray[np.float64]

SUFFIXES = ".flo", ".npy", *tiff.SUFFIXES, ".png", ".jpg", ".jpeg"

FLO_TAG, FLO_UNKNOWN = b"PIEH", 1e9
KITTI_SCALE, KITTI_ZERO = 64, 2**15

# The hues of the Middlebury benchmark's wheel, and how many of its 55 steps lead to each.
WHEEL = np.array([(1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1), (1, 0, 1), (1, 0, 0)])
WHEEL_STEPS = np.cumsum([0, 15, 6, 4, 11, 13, 6])


def check_output(path: Path, farthest: float) -> None:
    """Raise unless `path` can be written, and its format can hold motions this long."""
    check_writable(path, SUFFIXES)
    if suffix_of(path) == ".png" and farthest >= (KITTI_ZERO - 1) / KITTI_SCALE:
        raise FileError(
            path,
            f"a KITTI PNG holds motions below 512 pixels, not {farthest:g}: write .flo or .npy, "
            "and use --preview for a picture",
        )


def write_flow(path: Path, flow: Field, place: Raster | None = None) -> None:
    """Write the format that the suffix names. NaN becomes its mark for an unknown flow."""
    check_output(path, float(np.abs(np.nan_to_num(flow)).max()))
    suffix = suffix_of(path)
    if suffix in (".jpg", ".jpeg"):
        write_picture(path, colour_wheel(flow))
    elif suffix == ".png":
        stored = np.rint(np.nan_to_num(flow) * KITTI_SCALE + KITTI_ZERO)
        write_picture(path, np.dstack([stored, np.isfinite(flow).all(-1)]).astype(np.uint16))
    elif suffix == ".flo":
        with replacing(path) as file:
            file.write(FLO_TAG + struct.pack("<2i", flow.shape[1], len(flow)))
            file.write(np.nan_to_num(flow, nan=10 * FLO_UNKNOWN).astype("<f4").tobytes())
    else:
        arrays.write_array(path, (place or Raster(flow, "YXS"))._derived(flow, np.nan), np.float32)


def _read_flo(path: Path) -> NDArray[Any]:
    data = read_bytes(path)
    if len(data) < 12 or not data.startswith(FLO_TAG):
        raise FileError(path, "it is not a .flo file")
    width, height = struct.unpack_from("<2i", data, 4)
    if min(width, height) < 1 or len(data) != 12 + 8 * width * height:
        raise FileError(
            path, f"its header promises {width}x{height} pixels, in {len(data):,} bytes"
        )
    return np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2)


def read_flow(path: Path) -> Field:
    """Return NaN where the flow is unknown."""
    stored = _read_flo(path) if suffix_of(path) == ".flo" else arrays.read_array(path).values
    if suffix_of(path) == ".png":
        if stored.dtype != np.uint16 or stored.shape[2:] != (3,):
            raise FileError(path, "a KITTI flow PNG must have three channels of 16 bits")
        flow = (stored[..., :2].astype(np.float64) - KITTI_ZERO) / KITTI_SCALE
        known = stored[..., 2] > 0
    elif stored.shape[2:] == (2,):
        with np.errstate(invalid="ignore"):  # signalling NaNs
            flow = stored.astype(np.float64)
        known = np.asarray((np.abs(flow) < FLO_UNKNOWN).all(-1))
    else:
        raise FileError(path, f"a flow must have shape (height, width, 2), got {stored.shape}")
    if not known.any():
        raise FileError(path, "no pixel has a known flow")
    return np.where(known[..., None], flow, np.nan)


def colour_wheel(flow: Field) -> NDArray[np.uint8]:
    """The hue is the direction, white is no motion, and black is NaN. The longest are saturated."""
    length = np.hypot(flow[..., 0], flow[..., 1])
    strength = np.minimum(length / max(float(np.nanquantile(length, 0.999)), 1e-3), 1)[..., None]
    turn = np.arctan2(flow[..., 1], flow[..., 0]) / (2 * np.pi) % 1 * WHEEL_STEPS[-1]
    hue = np.stack([np.interp(turn, WHEEL_STEPS, channel) for channel in WHEEL.T], -1)
    return np.asarray(np.rint(np.nan_to_num(255 * (1 - strength * (1 - hue)))), np.uint8)


def score(flow: Field, truth: Field) -> dict[str, float]:
    """Where both are known: the mean end-point error, and percentages above 1 and 3."""
    error = np.linalg.norm(flow - truth, axis=-1)
    if not (error := error[np.isfinite(error)]).size:
        return {}
    shares = {f"bad_{limit}": 100 * float(np.mean(error > limit)) for limit in (1, 3)}
    return shares | {"mean_error": float(error.mean())}
