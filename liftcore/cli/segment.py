"""`liftcore segment`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import FileError
from liftcore.io.previews import write_preview
from liftcore.tasks.segment.task import MOST_CLASSES, segment


def add_command(commands: Any) -> None:
    summary = "split an image or a volume into classes"
    parser = inputs.task_parser(
        commands, "segment", summary, "head.nii --classes 4 -o classes.nii", run
    )
    add = parser.add_argument
    add("image", type=Path, help=inputs.ARRAY_FILE)
    inputs.add_output(parser, "class indices, and 255 outside the mask: .npy, .nii, .tif or .png")
    classes = parser.add_mutually_exclusive_group().add_argument
    classes("--classes", type=int, metavar="N", help="how many to estimate (default: 2)")
    classes(
        "--intensities", type=float, nargs="+", metavar="V", help="each class's value, or its R G B"
    )
    text = "0 where unmarked; the other values or colours, from dark to light, mark the classes"
    add("--scribbles", type=Path, metavar="FILE", help=text)
    add("--mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs.check_targets(arguments, [arguments.image, arguments.scribbles, arguments.mask])
    image = arrays.read_array(arguments.image)
    arrays.check_output(arguments.output, image.grid, 1, np.uint8)
    mask, marks = (
        path and inputs.read_beside(path, arguments.image, image.grid)
        for path in (arguments.mask, arguments.scribbles)
    )
    classes = arguments.classes
    if arguments.intensities:
        channels = image.values.shape[-1] if image.has_channels else 1
        if len(arguments.intensities) % channels:
            raise ValueError(f"--intensities must have {channels} values for each class")
        classes = np.reshape(arguments.intensities, (-1, channels))

    with Run(arguments, image=arguments.image, mask=arguments.mask) as solving:
        result = segment(
            image.values,
            classes,
            scribbles=None if marks is None else _scribbles(arguments.scribbles, marks, classes),
            weight=arguments.weight,
            spacing=inputs.spacing_of(arguments, image),
            mask=mask,
            channel_axis=-1 if image.has_channels else None,
            **solving.options(),
        )
        arrays.write_array(arguments.output, result.solution.astype(np.uint8), image)
        if arguments.preview:
            write_preview(arguments.preview, np.where(result.solution < 0, np.nan, result.solution))
        return solving.report(result, {"classes": result.classes.tolist()})


def _scribbles(path: Path, marks: NDArray[Any], classes: object) -> NDArray[np.intp]:
    marked = np.isfinite(marks) & (marks != 0)
    values = np.unique(marks[marked])
    given = len(classes) if isinstance(classes, np.ndarray) else None
    if len(values) > MOST_CLASSES or given not in (None, len(values)):
        raise FileError(path, f"has {len(values)} values besides 0, and needs one for each class")
    return np.where(marked, np.searchsorted(values, marks), -1)
