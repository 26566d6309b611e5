"""A rectified rig's calibration, and the depths and points that it gives to disparities."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import warn_caller
from liftcore.io import ply
from liftcore.io.files import FileError, check_writable, reading, replacing, suffix_of
from liftcore.io.images import read_npy

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

# The entries of a matrix named Q, as OpenCV stores it and as nested lists in JSON.
OPENCV_Q = r'(?s)(?:^|[\s<"])Q\b.{0,200}?data[>":\s\[]*([^\]<]*)'
PLAIN_Q = r'"Q"\s*:([^"}]*)'

# No calibration file is longer.
MOST_BYTES = 2**20


@contextmanager
def _as_value_error() -> Iterator[None]:
    """The command line's own error for a file is not public."""
    try:
        yield
    except FileError as error:
        raise ValueError(str(error)) from None


def _numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(NUMBER, text)]


def _pair(name: str, value: object) -> NDArray[Any]:
    array = checks.finite_array(name, value)
    if array.shape != (2,):
        raise ValueError(f"{name} must be two numbers, for x and y, got shape {array.shape}")
    return array


@dataclass(frozen=True)
class Calibration:
    """The geometry of a rectified pair, with ``depth = focal * baseline / (disparity + offset)``.

    Parameters
    ----------
    focal
        The focal length, in pixels.
    baseline
        How far the right camera is to the right of the left one. Depths come in its unit.
    centre
        The left image's principal point (x, y); by default its middle.
    offset
        The right principal point's x, less the left one's.
    size
        The (width, height) of the images that it is for, if that is known.

    Examples
    --------
    >>> rig = lc.Calibration(focal=1000, baseline=0.2)
    >>> rig.depth([[10, 40]])
    array([[20.,  5.]])
    """

    focal: float
    baseline: float
    centre: tuple[float, float] | None = None
    offset: float = 0.0
    size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name in "focal", "baseline", "offset":
            if checks.finite_array(name, getattr(self, name)).ndim:
                raise ValueError(f"{name} must be one number")
        if not self.focal > 0 or self.baseline == 0:
            raise ValueError(
                f"focal must be above 0 and baseline not 0, got {self.focal:g}, {self.baseline:g}"
            )
        for name in "centre", "size":
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tuple(_pair(name, getattr(self, name)).tolist()))

    @classmethod
    def from_q(cls, q: ArrayLike, size: tuple[int, int] | None = None) -> Calibration:
        """Take the matrix Q of OpenCV's ``stereoRectify``."""
        matrix = checks.finite_array("q", q).astype(np.float64)
        if matrix.shape != (4, 4):
            raise ValueError(f"q must be a 4 by 4 matrix, got shape {matrix.shape}")
        if not (np.array_equal(matrix[:3, :3], np.diag([1, 1, 0])) and matrix[3, 2]):
            raise ValueError(
                "q must have the form that stereoRectify gives for cameras side by side"
            )
        (x, y, focal, shift), inverse = matrix[:, 3].tolist(), float(matrix[3, 2])
        return cls(focal, 1 / inverse, (-x, -y), shift / inverse, size)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Calibration:
        """Read Middlebury's, ETH3D's or KITTI's text file, or a file with OpenCV's Q."""
        with _as_value_error(), reading(path := Path(path)):
            if suffix_of(path) == ".npy":
                return cls.from_q(read_npy(path))
            with path.open("rb") as file:
                return cls._parsed(file.read(MOST_BYTES).decode("utf-8-sig", "replace"))

    @classmethod
    def _parsed(cls, text: str) -> Calibration:
        entries = {key: _numbers(rest) for key, rest in re.findall(r"(?m)^ *(\w+) *[=:](.*)", text)}

        def entry(key: str, count: int) -> list[float]:
            if len(entries.get(key, ())) != count:
                raise ValueError(f"its {key} must have {count} numbers")
            return entries[key]

        def size_in(*numbers: float) -> tuple[int, int] | None:
            return (round(numbers[0]), round(numbers[1])) if len(numbers) == 2 else None

        if "cam0" in entries:
            left = entry("cam0", 9)
            offset = entry("doffs", 1)[0] if "doffs" in entries else entry("cam1", 9)[2] - left[2]
            size = size_in(*entries.get("width", ()), *entries.get("height", ()))
            return cls(left[0], entry("baseline", 1)[0], (left[2], left[5]), offset, size)
        if found := re.search(OPENCV_Q, text) or re.search(PLAIN_Q, text):
            numbers = _numbers(found[1])
        elif first := next((key for key in ("P_rect_02", "P2") if key in entries), None):
            # KITTI's cameras 2 and 3 are its colour ones.
            left, right = entry(first, 12), entry(first.replace("2", "3"), 12)
            baseline = (left[3] - right[3]) / (left[0] or math.inf)
            size = size_in(*entries.get("S_rect_02", ()))
            return cls(left[0], baseline, (left[2], left[6]), right[2] - left[2], size)
        else:
            numbers = _numbers(text)
        if len(numbers) != 16:
            raise ValueError("it has neither Middlebury's cam0, nor KITTI's P2, nor OpenCV's Q")
        sides = (re.search(rf"image_{side}\W+(\d+)", text) for side in ("width", "height"))
        size = size_in(*(float(side[1]) for side in sides if side))
        return cls.from_q(np.reshape(numbers, (4, 4)), size)

    def check_size(self, shape: tuple[int, ...]) -> None:
        """Raise unless it can be for images with this (height, width)."""
        size = shape[1], shape[0]
        if self.size not in (None, size):
            sizes = (f"{width:g}x{height:g}" for width, height in (self.size or size, size))
            raise ValueError("calibration is for images of {} pixels, not {}".format(*sizes))
        if self.size is None and self.centre and not np.all(np.less(self.centre, size)):
            raise ValueError(
                "calibration has its centre at ({:g}, {:g}), outside images of {}x{} pixels".format(
                    *self.centre, *size
                )
            )

    def depth(self, disparity: ArrayLike) -> NDArray[np.float64]:
        """Return the distance along the optical axis: ``inf`` at or beyond infinity."""
        shifts = checks.real_array("disparity", disparity).astype(np.float64) + self.offset
        if shifts.ndim != 2:
            raise ValueError(f"disparity must have shape (height, width), got {shifts.shape}")
        self.check_size(shifts.shape)
        if np.mean(shifts * self.baseline < 0) > 0.9 * np.mean(np.isfinite(shifts)):
            warn_caller(
                "nearly all points lie behind the cameras: the images are swapped, or the "
                "baseline has the wrong sign",
                UserWarning,
            )
        with np.errstate(divide="ignore"):
            return np.where(
                shifts * self.baseline <= 0, np.inf, self.focal * self.baseline / shifts
            )

    def points(self, disparity: ArrayLike) -> NDArray[np.float64]:
        """Return (height, width, 3): to the right of the left camera, below it, and ahead of it."""
        depth = self.depth(disparity)
        depth[np.isinf(depth)] = np.nan
        y, x = np.arange(len(depth))[:, None], np.arange(depth.shape[1])
        centre_x, centre_y = self.centre or ((depth.shape[1] - 1) / 2, (len(depth) - 1) / 2)
        return np.stack(
            [(x - centre_x) * depth / self.focal, (y - centre_y) * depth / self.focal, depth], -1
        )

    def write_cloud(
        self,
        path: str | os.PathLike[str],
        disparity: ArrayLike,
        image: ArrayLike,
        mask: ArrayLike | None = None,
    ) -> None:
        """Write the points within `mask` as PLY, in the left image's colours."""
        with _as_value_error():
            check_writable(path := Path(path), (".ply",))
        points = self.points(disparity)
        pixels = np.atleast_3d(checks.real_array("image", checks.true_colours(image)))
        if pixels.shape[:-1] != points.shape[:-1]:
            raise ValueError(
                f"image must have the disparity's grid {points.shape[:-1]}, got {pixels.shape}"
            )
        inside = grid_inputs.grid_mask(mask, points.shape[:-1])
        kept = np.isfinite(points[..., 2]) & (True if inside is None else inside)
        colours = np.nan_to_num(pixels[kept][:, [0, 1, 2] if pixels.shape[2] > 2 else [0, 0, 0]])
        if colours.dtype != np.uint8 and colours.size:
            colours = (colours.clip(0) / (float(colours.max()) or 1) * 255).clip(0, 255).round()
        with _as_value_error(), replacing(path) as file:
            file.write(ply.encode_cloud(points[kept], colours.astype(np.uint8)))
