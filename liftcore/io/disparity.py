"""Disparity maps: their files, their colours and their scores."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from liftcore.io import arrays, tiff
from liftcore.io.files import FileError, check_writable, suffix_of
from liftcore.io.images import write_picture
from liftcore.io.previews import colourise
from liftcore.io.raster import Raster

Map = NDArray[np.float64]

KITTI_SCALE = 256

FLOATS = (".pfm", ".npy", *tiff.SUFFIXES)


def check_output(path: Path, lowest: float, highest: float) -> None:
    """Raise unless `path` can be written, and its format can hold these disparities."""
    check_writable(path, (*FLOATS, ".png", ".jpg", ".jpeg"))
    if suffix_of(path) == ".png" and not 0 <= lowest <= highest <= (2**16 - 1) / KITTI_SCALE:
        raise FileError(
            path,
            f"a KITTI PNG holds disparities from 0 to 255, not {lowest:g} to {highest:g}: "
            "write .pfm or .npy, and use --preview for a picture",
        )


def write_disparity(
    path: Path, disparity: Map, lowest: float, highest: float, place: Raster | None = None
) -> None:
    """Write the format that the suffix names. The range is that of a picture's colours."""
    check_output(path, float(np.nanmin(disparity)), float(np.nanmax(disparity)))
    suffix = suffix_of(path)
    if suffix == ".png":
        # KITTI keeps 0 for "unknown".
        write_picture(
            path, np.nan_to_num(np.rint(disparity * KITTI_SCALE).clip(1)).astype(np.uint16)
        )
    elif suffix in (".jpg", ".jpeg"):
        write_picture(path, colourise(disparity, lowest, highest))
    else:
        write_floats(path, disparity, place)


def write_floats(path: Path, values: NDArray[np.floating], place: Raster | None = None) -> None:
    """A TIFF lies where `place` does."""
    arrays.write_array(path, (place or Raster(values))._derived(values, np.nan), np.float32)


def write_confidence(path: Path, confidence: NDArray[np.float32], place: Raster) -> None:
    if suffix_of(path) == ".png":
        write_picture(path, np.rint(255 * confidence).astype(np.uint8))
    else:
        write_floats(path, confidence, place)


def read_truth(path: Path, scale: float | None) -> Map:
    """Return true disparities, NaN where unknown: 0 in an integer image, not finite otherwise."""
    raster = arrays.read_image(path)
    stored = raster.values
    if stored.ndim == 3 and np.all(stored[..., :3] == stored[..., :1]):
        stored = stored[..., 0]
    if stored.ndim != 2:
        raise FileError(path, f"true disparities must have one channel, got shape {stored.shape}")
    known = np.isfinite(stored)
    if stored.dtype.kind != "f" and suffix_of(path) != ".npy":
        known = stored != 0
        if scale is None and stored.itemsize == 1:
            raise FileError(
                path, "8-bit disparities have no standard scale: give --truth-scale, or scale="
            )
        scale = scale or KITTI_SCALE
    if raster.missing is not None:
        known &= ~raster._holes().reshape(*known.shape, -1)[..., 0]
    if not known.any():
        raise FileError(path, "no pixel has a known disparity")
    return np.where(known, stored.astype(np.float64) / (scale or 1), np.nan)


def score(disparity: Map, truth: Map) -> dict[str, float]:
    """Over the pixels that both know: percentages off by over 1 and 2, and the mean error."""
    error = np.abs(disparity - truth)[np.isfinite(truth) & np.isfinite(disparity)]
    if not error.size:
        return {}
    return {
        "bad_1": 100 * float(np.mean(error > 1)),
        "bad_2": 100 * float(np.mean(error > 2)),
        "mean_error": float(error.mean()),
    }
