"""`liftcore denoise`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.tasks.denoise import FITS, denoise


def add_command(commands: Any) -> None:
    summary = "remove noise and outliers, and fill in missing values"
    parser = inputs.task_parser(
        commands, "denoise", summary, "depth.png --missing 0 -o clean.png", run
    )
    add = parser.add_argument
    add("image", type=Path, help=inputs.ARRAY_FILE)
    inputs.add_output(parser, ".npy, .nii, .tif, .pfm or .png, in the input's scale", preview=False)
    add("--weight", type=float, help="more is smoother (default: from the noise)")
    add("--fit", choices=FITS, default="auto", help="a truncated fit rejects outliers")
    add("--threshold", type=float, metavar="T", help="where a truncated fit stops growing")
    add(
        "--missing", type=float, metavar="V", help="the value that marks a missing one, besides NaN"
    )
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs.check_targets(arguments, [arguments.image])
    image, output = arrays.read_array(arguments.image), arguments.output
    values, dtype = image.values, image.values.dtype
    channels = values.shape[-1] if image.has_channels else 1
    arrays.check_output(output, image.grid, channels, arrays.stored_type(output, dtype))
    if arguments.missing is not None:
        values = np.where(values == arguments.missing, np.nan, values)

    with Run(arguments, image=arguments.image) as solving:
        result = denoise(
            values,
            arguments.weight,
            fit=arguments.fit,
            threshold=arguments.threshold,
            spacing=inputs.spacing_of(arguments, image),
            channel_axis=-1 if image.has_channels else None,
            **solving.options(),
        )
        arrays.write_array(output, arrays.storable(result.solution, output, dtype), image)
        used = {name: getattr(result, name) for name in ("fit", "weight", "threshold")}
        return solving.report(result, used | {"outliers": 100 * float(result.outliers.mean())})
