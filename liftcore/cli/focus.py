"""`liftcore depth-from-focus`."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import FileError, check_writable, suffix_of
from liftcore.io.images import write_picture
from liftcore.io.previews import write_preview
from liftcore.tasks import images
from liftcore.tasks.focus.task import depth_from_focus

JPEG = (".jpg", ".jpeg")


def add_command(commands: Any) -> None:
    summary = "depth and a sharp image from a focal stack"
    example = "stack/*.jpg -o depth.pfm --all-in-focus sharp.png"
    parser = inputs.task_parser(commands, "depth-from-focus", summary, example, run)
    add = parser.add_argument
    add(
        "frames",
        type=Path,
        nargs="+",
        help="images in the order of their focus, or one .tif or .npy",
    )
    inputs.add_output(parser, "the depth, as .npy, .nii, .tif or .pfm")
    add("--all-in-focus", type=Path, metavar="FILE", help="also write the sharp image")
    add("--positions", type=float, nargs="+", metavar="Z", help="each frame's distance of focus")
    add("--no-align", action="store_true", help="the frames are aligned already")
    inputs.add_weight(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    output, sharp_path = arguments.output, arguments.all_in_focus
    inputs.check_targets(arguments, arguments.frames, sharp_path)
    frames = _read_frames(_in_natural_order(arguments.frames))
    grid, channels, dtype = frames[0].shape[:2], frames[0].shape[2], np.result_type(*frames)
    arrays.check_output(output, grid, 1, np.float32)
    arrays.single(output, np.array(arguments.positions or 0))
    if sharp_path and suffix_of(sharp_path) in JPEG and dtype == np.uint8:
        check_writable(sharp_path, JPEG)
    elif sharp_path:
        arrays.check_output(sharp_path, grid, channels, arrays.stored_type(sharp_path, dtype))

    with Run(arguments) as solving:
        options = {"align": not arguments.no_align, "weight": arguments.weight} | solving.options()
        result = depth_from_focus(frames, arguments.positions, **options)
        view = arrays.Stored(result.solution, False)
        arrays.write_array(output, arrays.single(output, result.solution), view)
        if arguments.preview:
            write_preview(arguments.preview, result.solution)
        if sharp_path and suffix_of(sharp_path) in JPEG:
            write_picture(sharp_path, np.rint(result.all_in_focus).astype(np.uint8))
        elif sharp_path:
            arrays.write_array(
                sharp_path, arrays.storable(result.all_in_focus, sharp_path, dtype), view
            )
        return solving.report(result, {})


def _in_natural_order(paths: list[Path]) -> list[Path]:
    """A shell puts f10 before f2. Any order but the shell's is the user's own, and stays."""

    def numbered(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
        return [float(part) if k % 2 else part for k, part in enumerate(parts)]

    names, natural = [str(path) for path in paths], sorted(paths, key=numbered)
    # Most locales ignore punctuation, and put f10.png before f1.png too.
    shells = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).lower())
    if natural == paths or names not in shells:
        return paths
    first, last = natural[0], natural[-1]
    inputs.say("note", f"the frames are taken in the order of their numbers, {first} to {last}")
    return natural


def _read_frames(paths: list[Path]) -> list[NDArray[Any]]:
    frames: list[NDArray[Any]] = []
    for path in paths:
        stored = arrays.read_array(path)
        pages = stored.values if len(stored.grid) == 3 else [stored.values]
        views = [images.image_channels(str(path), page) for page in pages]
        images.refuse_unless_finite([str(path)] * len(views), views)
        frames += views
        if frames[-1].shape != frames[0].shape:
            raise FileError(
                path, f"has shape {frames[-1].shape}, but {paths[0]} has {frames[0].shape}"
            )
    if len(frames) < 2:
        raise FileError(paths[0], "is a single image, and a focal stack needs two or more")
    return frames
