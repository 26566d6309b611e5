"""`liftcore tonemap`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import check_writable, reading, suffix_of
from liftcore.io.images import PICTURE_SUFFIXES
from liftcore.tasks.job import joined
from liftcore.tasks.tonemap.task import ToneResult, tonemap


def add_command(commands: Any) -> None:
    summary = "fit a high dynamic range to a display"
    parser = inputs.task_parser(commands, "tonemap", summary, "church.exr -o church.png", run)
    add = parser.add_argument
    add("image", type=Path, help="linear radiance: .exr, .hdr, .tif, .pfm or .npy")
    inputs.add_output(parser, ".png or .jpg; or .tif, .pfm or .npy, from 0 to 1", preview=False)
    text = "from 0 to 1; more brings out more detail (default: 0.15)"
    add("--compression", type=float, default=0.15, help=text)
    add("--saturation", type=float, default=0.7, help="0 is grey (default: 0.7)")
    add("--exposure", type=float, default=0.0, metavar="STOPS", help="brightens the answer")
    rasters.add_reading_flags(parser)
    rasters.add_dtype(parser)
    add_solver_flags(parser, tol=1e-4)


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    check_writable(output, (*PICTURE_SUFFIXES, *arrays.VOLUMES, ".pfm"))
    inputs.check_targets(arguments, [arguments.image])
    image, is_picture = (
        rasters.read(arguments, arguments.image),
        suffix_of(output) in PICTURE_SUFFIXES,
    )
    with reading(arguments.image):
        image = image._with_space(2)._for_display()
    arrays.check_output(output, image, 3)
    dtype = rasters.output_type(arguments, output, image, np.uint8 if is_picture else np.float32)
    look = {name: getattr(arguments, name) for name in ("compression", "saturation", "exposure")}

    def task(part: Any, channel_axis: int | None, **options: Any) -> ToneResult:
        return tonemap(part, **look, **options)

    with Run(arguments, image=arguments.image) as solving:
        answer, results = rasters.restored(image, solving.options, task)
        white = np.iinfo(dtype).max if dtype.kind in "iu" else 1
        values, missing = white * answer.values, None
        if image.missing is not None and dtype.kind == "f":
            values[image._holes()] = missing = np.nan
        shown = dataclasses.replace(image._derived(values, missing), alpha=image.alpha)
        arrays.write_array(output, shown, dtype)
        return solving.report(joined(results), {})
