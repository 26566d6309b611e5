"""`liftcore segment`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.scribbles import read_scribbles
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import FileError
from liftcore.io.previews import write_overlay
from liftcore.tasks.segment.inputs import class_axis
from liftcore.tasks.segment.task import FITS, MODELS, segment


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
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def _read_probabilities(path: Path) -> arrays.Stored:
    """The result has channels if its last axis is that of the classes."""
    stored = arrays.read_array(path)
    if stored.has_channels and np.all(
        stored.values == stored.values[..., :1]
    ):  # grey, saved as RGB
        stored = stored._replace(values=stored.values[..., 0], has_channels=False)
    values = stored.values
    if values.dtype.kind == "u" and values.max() > 1:
        values = values / np.float32(np.iinfo(values.dtype).max)
    if (axis := class_axis(values)) is None:
        return stored._replace(values=values, has_channels=stored.has_channels or values.ndim > 3)
    values = np.moveaxis(values, axis, -1)
    spacing = stored.spacing and stored.spacing[: values.ndim - 1]
    return stored._replace(values=values, has_channels=True, spacing=spacing)


def _classes(arguments: argparse.Namespace, image: arrays.Stored) -> Any:
    if not arguments.intensities:
        return arguments.classes
    channels = image.values.shape[-1] if image.has_channels else 1
    if len(arguments.intensities) % channels:
        raise ValueError(f"--intensities must have {channels} values for each class")
    return np.reshape(arguments.intensities, (-1, channels))


def run(arguments: argparse.Namespace) -> int:
    files = {
        name: getattr(arguments, name) for name in ("image", "probabilities", "scribbles", "mask")
    }
    inputs.check_targets(arguments, files.values())
    image = arguments.image and arrays.read_array(arguments.image)
    maps = arguments.probabilities and _read_probabilities(arguments.probabilities)
    main, main_path = image or maps, arguments.image or arguments.probabilities
    if main is None:
        raise ValueError("segment needs an image, or --probabilities")
    arrays.check_output(arguments.output, main.grid, 1, np.uint8)
    mask = arguments.mask and inputs.read_beside(arguments.mask, main_path, main.grid)
    classes, marks = _classes(arguments, main), None
    if arguments.scribbles:
        count = len(classes) if isinstance(classes, np.ndarray) else None
        marks = read_scribbles(arguments.scribbles, main_path, main.grid, count)
        if arguments.box and marks.max() == 0:
            raise FileError(
                arguments.scribbles,
                "has one colour, which could be either class: with --box, mark both",
            )

    with Run(arguments, **files) as solving:
        result = segment(
            image and image.values,
            classes,
            scribbles=marks,
            box=arguments.box,
            probabilities=maps and maps.values,
            fit=arguments.fit,
            model=arguments.model,
            isotropic=arguments.isotropic,
            weight=arguments.weight,
            spacing=inputs.spacing_of(arguments, main),
            mask=mask,
            channel_axis=-1 if main.has_channels else None,
            **solving.options(),
        )
        arrays.write_array(arguments.output, result.solution.astype(np.uint8), main)
        if arguments.preview:
            under = main.values if main.has_channels else main.values[..., None]
            write_overlay(arguments.preview, under, result.solution)
        found = np.where(np.isnan(result.classes), np.array(None), result.classes).tolist()
        return solving.report(result, {"classes": found, "fit": result.fit})
