"""`liftcore segment`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.scribbles import read_scribbles
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays, orientation
from liftcore.io.files import FileError, suffix_of
from liftcore.io.previews import write_overlay
from liftcore.io.raster import Raster
from liftcore.tasks.job import joined
from liftcore.tasks.segment.inputs import class_axis
from liftcore.tasks.segment.task import FITS, MODELS, SegmentResult, segment

OUTSIDE = 255


def add_command(commands: Any) -> None:
    summary = "split an image or a volume into classes"
    parser = inputs.task_parser(
        commands,
        "segment",
        summary,
        "photo.jpg --box 40 30 400 360 -o object.png --preview look.png",
        run,
    )
    add = parser.add_argument
    add("image", type=Path, nargs="?", help=f"{inputs.ARRAY_FILE}; --probabilities need none")
    inputs.add_output(parser, "class indices, and 255 outside the mask: .npy, .nii, .tif or .png")
    classes = parser.add_mutually_exclusive_group().add_argument
    classes("--classes", type=int, metavar="N", help="how many to estimate (default: 2)")
    classes(
        "--intensities", type=float, nargs="+", metavar="V", help="each class's value, or its R G B"
    )
    text = "each class's probability, or that of class 1; integers count by their type's range"
    classes("--probabilities", type=Path, metavar="FILE", help=text)
    text = "0 where unmarked; the other values or colours, from dark to light, mark the classes"
    add("--scribbles", type=Path, metavar="FILE", help=text)
    text = "the object, class 1, lies within X0 Y0 X1 Y1, or in a volume X0 Y0 Z0 X1 Y1 Z1"
    add("--box", type=float, nargs="+", metavar="N", help=text)
    add(
        "--fit",
        choices=FITS,
        default="auto",
        help="one colour for each class, or many (default: auto)",
    )
    text = "whether all boundaries cost alike, or by the classes' order (default: potts)"
    add("--model", choices=MODELS, default="potts", help=text)
    text = "charge a boundary its true length (default: unless the fit is means)"
    add("--isotropic", action=argparse.BooleanOptionalAction, help=text)
    add("--mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    rasters.add_reading_flags(parser)
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def _channels_as_colours(raster: Raster, path: Path, names: str = "C") -> Raster:
    """All channels together say what a pixel is."""
    if not (found := [axis for axis in raster.axes if axis in names]):
        return raster
    if len(found) + raster.has_colour > 1:
        raise FileError(path, f"has more than one axis of channels: its axes are {raster.axes}")
    raster = raster._arranged("*TCQ" if found == ["T"] else "T*CQ")
    return dataclasses.replace(raster, axes=raster.axes[:-1] + "S", alpha=None)


def _read_probabilities(path: Path) -> Raster:
    """The result has colours if its last axis is that of the classes."""
    stored = _channels_as_colours(arrays.read_array(path), path, "TCQ")
    values, axes = stored.values, stored.axes
    if stored.has_colour and np.all(values == values[..., :1]):  # grey, saved as RGB
        values, axes = values[..., 0], axes[:-1]
    if values.dtype.kind == "u" and values.max() > 1:
        values = values / np.float32(np.iinfo(values.dtype).max)
    if (axis := class_axis(values)) is None or (axis == -1 and axes.endswith("S")):
        return dataclasses.replace(stored, values=values, axes=axes, missing=None)
    values = np.moveaxis(values, axis, -1)
    axes = "ZYX"[4 - values.ndim :] + "S"
    if axis == -1 and stored.spacing:  # a NIfTI file of one slice
        return dataclasses.replace(stored, values=values, axes=axes, spacing=stored.spacing[:-1])
    if axis == 0 and stored.affine is not None:  # the pages of a GeoTIFF
        return Raster(values, axes, affine=stored.affine[:, [1, 2, 0, 3]], header=stored.header)
    return Raster(values, axes)


def _classes(arguments: argparse.Namespace, image: Raster) -> Any:
    if not arguments.intensities:
        return arguments.classes
    channels = image.values.shape[-1] if image.has_colour else 1
    if len(arguments.intensities) % channels:
        raise ValueError(f"--intensities must have {channels} values for each class")
    return np.reshape(arguments.intensities, (-1, channels))


def run(arguments: argparse.Namespace) -> int:
    files = {
        name: getattr(arguments, name) for name in ("image", "probabilities", "scribbles", "mask")
    }
    inputs.check_targets(arguments, files.values())
    image = arguments.image and _channels_as_colours(
        rasters.read(arguments, arguments.image), arguments.image
    )
    maps = arguments.probabilities and _read_probabilities(arguments.probabilities)
    main, main_path = image or maps, arguments.image or arguments.probabilities
    if main is None:
        raise ValueError("segment needs an image, or --probabilities")
    if image and maps:
        maps = orientation.aligned(maps, arguments.probabilities, image, arguments.image)
    arrays.check_output(arguments.output, main, 1)
    if suffix_of(arguments.output) in arrays.JPEG:
        raise FileError(arguments.output, "would blur the classes: write .png")
    mask = arguments.mask and rasters.read_beside(arguments.mask, main, main_path)
    classes, marks = _classes(arguments, main), None
    if arguments.scribbles:
        count = len(classes) if isinstance(classes, np.ndarray) else None
        marks = read_scribbles(arguments.scribbles, main, main_path, count)
        if arguments.box and marks.max() == 0:
            raise FileError(
                arguments.scribbles,
                "has one colour, which could be either class: with --box, mark both",
            )

    names = "box", "fit", "model", "isotropic", "weight"
    given = {name: getattr(arguments, name) for name in names}
    given |= {"scribbles": marks, "probabilities": maps and maps.values, "mask": mask}
    given |= {"spacing": rasters.spacing_of(arguments, main)}

    def task(part: NDArray[Any], **options: Any) -> SegmentResult:
        pixels = part if main.missing is None else np.ma.masked_array(part, np.isnan(part))
        return segment(image and pixels, classes, **given, **options)

    with Run(arguments, **files) as solving:
        answer, results = rasters.restored(main, solving.options, task)
        labels, first = answer.values.astype(np.uint8), results[0]
        mark = OUTSIDE if np.any(answer.values < 0) else None
        arrays.write_array(arguments.output, main._derived(labels, mark))
        if arguments.preview:
            under = next(main._parts())
            write_overlay(
                arguments.preview, under if main.has_colour else under[..., None], first.solution
            )
        found = np.where(np.isnan(first.classes), np.array(None), first.classes).tolist()
        return solving.report(joined(results), {"classes": found, "fit": first.fit})
