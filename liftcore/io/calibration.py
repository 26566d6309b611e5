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
from liftcore.io.text import DASHES

# It may have its unit attached.
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:[cm]?m|px)?")

# The entries of a matrix named Q, as OpenCV stores it and as nested lists in JSON.
OPENCV_Q = r'(?s)(?:^|[\s<"])Q\b.{0,200}?data[>":\s\[]*([^\]<]*)'
PLAIN_Q = r'"Q"\s*:([^"}]*)'

# No calibration file is longer.
MOST_BYTES = 2**20

# A principal point lies near the middle. If it is off by this factor along both axes, in the same
# direction, then the calibration is for a smaller or larger image.
OTHER_SIZE = 1.2


@contextmanager
def _as_value_error() -> Iterator[None]:
    """The command line's own error for a file is not public."""
    try:
        yield
    except FileError as error:
        raise ValueError(str(error)) from None


def _numbers(name: str, text: str) -> list[float]:
    """Return the numbers among its words. A word that only resembles one is refused."""
    numbers = []
    for word in re.findall(r"""[^\s,;:=()\[\]"']+""", re.sub("#.*", "", text)):
        if number := NUMBER.fullmatch(word):
            numbers.append(float(number[1]))
        elif not word.isidentifier() and word != "np.array":
            raise ValueError(f"its {name} has {word[:30]!r}, which is no number")
    return numbers


def _focal_lengths(name: str, left: list[float], right: list[float]) -> tuple[float, float | None]:
    """Return those along x and y, given the rows of both cameras' matrices one after the other."""
    along_y = len(left) // 3 + 1
    if left[1]:
        raise ValueError(f"its {name} has a skew, which a rectified camera has not")
    if not np.allclose([left[0], left[along_y]], [right[0], right[along_y]], 1e-3):
        warn_caller("the two cameras' focal lengths differ, so they are not rectified", UserWarning)
    return left[0], None if left[along_y] == left[0] else left[along_y]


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
        The focal length, in pixels along x.
    baseline
        How far the right camera is to the right of the left one. Depths come in its unit.
    centre
        The left image's principal point (x, y); by default its middle.
    offset
        The right principal point's x, less the left one's.
    size
        The (width, height) of the images that it is for, if that is known.
    focal_y
        The focal length in pixels along y, if pixels are oblong.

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
    focal_y: float | None = None

    def __post_init__(self) -> None:
        for name in "focal", "baseline", "offset":
            if checks.finite_array(name, getattr(self, name)).ndim:
                raise ValueError(f"{name} must be one number")
        if not self.focal > 0 or self.baseline == 0:
            raise ValueError(
                f"focal must be above 0 and baseline not 0, got {self.focal:g}, {self.baseline:g}"
            )
        if self.focal_y is not None and not checks.weight("focal_y", self.focal_y):
            raise ValueError("focal_y must be above 0, got 0")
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
        text = text.translate(DASHES)
        entries = dict(re.findall(r"(?:^|[\r\n])[ \t]*(\w+)[ \t]*[=:]([^\r\n]*)", text))

        def entry(key: str, count: int) -> list[float]:
            if len(numbers := _numbers(key, entries.get(key, ""))) != count:
                raise ValueError(f"its {key} must have {count} numbers, got {len(numbers)}")
            return numbers

        def size_in(*numbers: float) -> tuple[int, int] | None:
            return (round(numbers[0]), round(numbers[1])) if len(numbers) == 2 else None

        if "cam0" in entries:
            left = entry("cam0", 9)
            right = left if "doffs" in entries and "cam1" not in entries else entry("cam1", 9)
            focal, focal_y = _focal_lengths("cam0", left, right)
            offset = entry("doffs", 1)[0] if "doffs" in entries else right[2] - left[2]
            size = size_in(*(entry(key, 1)[0] for key in ("width", "height") if key in entries))
            return cls(focal, entry("baseline", 1)[0], (left[2], left[5]), offset, size, focal_y)
        if found := re.search(OPENCV_Q, text) or re.search(PLAIN_Q, text):
            numbers = _numbers("Q", found[1])
        elif first := next((key for key in ("P_rect_02", "P2") if key in entries), None):
            # KITTI's cameras 2 and 3 are its colour ones.
            left, right = entry(first, 12), entry(first.replace("2", "3"), 12)
            focal, focal_y = _focal_lengths(first, left, right)
            baseline = (left[3] - right[3]) / (focal or math.inf)
            size = size_in(*entry("S_rect_02", 2)) if "S_rect_02" in entries else None
            return cls(focal, baseline, (left[2], left[6]), right[2] - left[2], size, focal_y)
        else:
            bare = len(NUMBER.findall(re.sub("#.*", "", text))) == 16
            numbers = _numbers("Q", text) if bare else []
        if len(numbers) != 16:
            raise ValueError("it has neither Middlebury's cam0, nor KITTI's P2, nor OpenCV's Q")
        sides = (re.search(rf"image_{side}\W+(\d+)", text) for side in ("width", "height"))
        size = size_in(*(float(side[1]) for side in sides if side))
        return cls.from_q(np.reshape(numbers, (4, 4)), size)

    def check_size(self, shape: tuple[int, ...]) -> None:
        """Raise unless it can be for images with this (height, width), and warn if it hardly is."""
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
        if self.size is None and self.centre:
            scales = np.divide(self.centre, size) * 2
            if max(scales) < 1 / OTHER_SIZE or min(scales) > OTHER_SIZE:
                likely = "{:.0f}x{:.0f}".format(*scales * size)
                warn_caller(
                    f"calibration has its centre as for images of about {likely} pixels, not "
                    f"{size[0]}x{size[1]}: scale it, or state its size if it is right",
                    UserWarning,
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
        right, down = (x - centre_x) / self.focal, (y - centre_y) / (self.focal_y or self.focal)
        return np.stack([right * depth, down * depth, depth], -1)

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
