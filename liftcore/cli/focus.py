"""`liftcore depth-from-focus`."""

from __future__ import annotations

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.sequences import numbered
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays, orientation
from liftcore.io.files import FileError
from liftcore.io.previews import write_preview
from liftcore.io.raster import Raster
from liftcore.tasks import images
from liftcore.tasks.focus.task import depth_from_focus
from liftcore.tasks.label_models import MODELS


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
    add("--model", choices=MODELS, default="tv", help="the regulariser (default: tv)")
    rasters.add_reading_flags(parser, missing=False)
    rasters.add_dtype(parser)
    inputs.add_weight(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    output, sharp_path = arguments.output, arguments.all_in_focus
    inputs.check_targets(arguments, arguments.frames, sharp_path)
    frames, view = _read_frames(_in_natural_order(arguments.frames), arguments)
    arrays.check_output(output, view, 1)
    depth_type = arrays.stored_type(output, np.float32)
    arrays.single(output, np.array(arguments.positions or 0))
    if sharp_path:
        arrays.check_output(sharp_path, view)
        rasters.output_type(arguments, sharp_path, view)

    with Run(arguments) as solving:
        options = {"align": not arguments.no_align, "weight": arguments.weight} | solving.options()
        result = depth_from_focus(frames, arguments.positions, model=arguments.model, **options)
        rasters.write_map(output, result.solution, view, depth_type)
        if arguments.preview:
            write_preview(arguments.preview, result.solution)
        if sharp_path:
            rasters.write_restored(arguments, sharp_path, view.like(result.all_in_focus), view)
        return solving.report(result, {})


def _in_natural_order(paths: list[Path]) -> list[Path]:
    """A shell puts f10 before f2. Any order but the shell's is the user's own, and stays."""

    names, natural = [str(path) for path in paths], sorted(paths, key=numbered)
    # Most locales ignore punctuation, and put f10.png before f1.png too.
    shells = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).lower())
    if natural == paths or names not in shells:
        return paths
    first, last = natural[0], natural[-1]
    inputs.say("note", f"the frames are taken in the order of their numbers, {first} to {last}")
    return natural


def _frame_axis_first(raster: Raster, path: Path) -> Raster:
    """The frames are slices or time points, and three channels count as colours."""
    if raster.axes == "XYZ":  # NIfTI has its slices last
        spacing = raster.spacing and (raster.spacing[2], *raster.spacing[:2])
        return Raster(np.moveaxis(raster.values, 2, 0), "ZYX", spacing, raster.unit)
    if raster.axes == "CYX":  # nothing else could be the frames
        return raster
    named, raster = raster.axes, raster._arranged("T*CQS")
    if raster.axes.endswith("C") and raster.shape[-1] == 3 and len(raster.shape) == 4:
        raster = dataclasses.replace(raster, axes=raster.axes[:-1] + "S", alpha=None)
    if "C" in raster.axes or len(raster.grid) > 3:
        raise FileError(path, f"must hold grey or colour frames, but has the axes {named}")
    return raster


def _read_frames(
    paths: list[Path], arguments: argparse.Namespace
) -> tuple[list[NDArray[Any]], Raster]:
    """Also returns the record of the middle frame, in whose view the answers are."""
    frames: list[NDArray[Any]] = []
    records: list[Raster] = []
    first: Raster | None = None
    for path in paths:
        stored = arrays.read_array(path, layer=arguments.layer)
        stored = rasters.renamed(arguments, path, stored) if arguments.axes else stored
        stored = stored._with_space(2)
        first = first or stored
        if len(stored.space) == 2:
            stored = orientation.aligned(stored, path, first, paths[0], in_any_plane=True)
        else:  # a further part of the stack
            stored = orientation.directed(stored, first)
        stored = _frame_axis_first(stored, path)
        pages = stored.values if len(stored.grid) == 3 else [stored.values]
        views = [images.image_channels(str(path), page) for page in pages]
        records += [stored] * len(views)
        images.refuse_unless_finite([str(path)] * len(views), views)
        frames += views
        if frames[-1].shape != frames[0].shape:
            raise FileError(
                path, f"has shape {frames[-1].shape}, but {paths[0]} has {frames[0].shape}"
            )
    if len(frames) < 2:
        raise FileError(paths[0], "is a single image, and a focal stack needs two or more")
    middle = len(frames) // 2
    pixels, record = frames[middle].astype(np.result_type(*frames)), records[middle]
    pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    if len(record.grid) == 2:
        return frames, record.like(pixels)
    return frames, Raster(pixels, spacing=record.spacing and record.spacing[-2:], unit=record.unit)
