"""`liftcore tonemap`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import check_writable, suffix_of
from liftcore.io.images import PICTURE_SUFFIXES, write_picture
from liftcore.io.radiance import read_radiance
from liftcore.tasks.tonemap.task import tonemap


def add_command(commands: Any) -> None:
    summary = "fit a high dynamic range to a display"
    parser = inputs.task_parser(commands, "tonemap", summary, "church.exr -o church.png", run)
    add = parser.add_argument
    add("image", type=Path, help="linear radiance: .exr, .hdr, .tif, .pfm or .npy")
    inputs.add_output(parser, ".png or .jpg; or .tif, .pfm or .npy, from 0 to 1", preview=False)
    add("--compression", type=float, default=0.15, help="from 0 to 1 (default: 0.15)")
    add("--saturation", type=float, default=0.7, help="0 is grey (default: 0.7)")
    add("--exposure", type=float, default=0.0, metavar="STOPS", help="brightens the answer")
    add_solver_flags(parser, tol=1e-4)


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    check_writable(output, (*PICTURE_SUFFIXES, *arrays.TIFF, ".pfm", ".npy"))
    inputs.check_targets(arguments, [arguments.image])
    image, is_picture = read_radiance(arguments.image), suffix_of(output) in PICTURE_SUFFIXES
    if not is_picture:
        arrays.check_output(output, image.shape[:2], 3, np.float32)
    look = {name: getattr(arguments, name) for name in ("compression", "saturation", "exposure")}
    with Run(arguments, image=arguments.image) as solving:
        result = tonemap(image, **look, **solving.options())
        shown = result.solution[..., 0] if image.shape[2:] == (1,) else result.solution
        if is_picture:
            write_picture(output, np.rint(255 * shown).astype(np.uint8))
        else:
            arrays.write_array(
                output, shown.astype(np.float32), arrays.Stored(shown, shown.ndim == 3)
            )
        return solving.report(result, {})
