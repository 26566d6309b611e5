"""The flags of `liftcore stereo` that turn disparities into depths and points."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from liftcore.io.calibration import Calibration
from liftcore.io.disparity import write_floats
from liftcore.io.files import FileError
from liftcore.io.raster import Raster
from liftcore.tasks.stereo import StereoResult


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("depth").add_argument
    text = "a calibration file of Middlebury, ETH3D or KITTI, or OpenCV's matrix Q"
    add("--calibration", type=Path, metavar="FILE", help=text)
    add("--focal", type=float, metavar="F", help="the focal length in pixels, in place of a file")
    text = "the distance between the cameras, in the unit that the depth gets"
    add("--baseline", type=float, metavar="B", help=text)
    add("--depth", type=Path, metavar="FILE", help="also write the depth, as .pfm or .npy")
    add("--cloud", type=Path, metavar="FILE", help="also write the valid pixels' points, as .ply")


def calibration_of(arguments: argparse.Namespace) -> Calibration | None:
    numbers = arguments.focal, arguments.baseline
    if not (arguments.depth or arguments.cloud):
        if arguments.calibration or numbers != (None, None):
            raise ValueError("a calibration is only used for --depth or --cloud: give one of them")
        return None
    if arguments.calibration and numbers == (None, None):
        return Calibration.read(arguments.calibration)
    if arguments.calibration or None in numbers:
        raise ValueError("--depth and --cloud need either --calibration, or --focal and --baseline")
    return Calibration(*numbers)


def check_size(arguments: argparse.Namespace, rig: Calibration | None, shape: Any) -> None:
    try:
        if rig is not None:
            rig.check_size(shape)
    except ValueError as error:
        raise FileError(arguments.calibration, error) from None


def write(
    arguments: argparse.Namespace,
    rig: Calibration | None,
    result: StereoResult,
    left: NDArray[Any],
    place: Raster,
) -> None:
    if rig is not None and arguments.depth:
        write_floats(arguments.depth, rig.depth(result.solution), place)
    if rig is not None and arguments.cloud:
        rig.write_cloud(arguments.cloud, result.solution, left, result.valid)
