"""`liftcore denoise`."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core.regularizers import COUPLINGS
from liftcore.tasks.job import joined
from liftcore.tasks.restoration.denoising import FITS, denoise
from liftcore.tasks.restoration.priors import DENOISING_MODELS


def add_command(commands: Any) -> None:
    summary = "remove noise and outliers, and fill in missing values"
    parser = inputs.task_parser(
        commands, "denoise", summary, "depth.png --missing 0 -o clean.png", run
    )
    add = parser.add_argument
    add("image", type=Path, help=inputs.ARRAY_FILE)
    inputs.add_output(parser, inputs.IMAGE_OUTPUT, preview=False)
    add("--weight", type=float, help="more is smoother (default: from the noise)")
    text = "how the answer is held to the image; a truncated fit rejects outliers (default: auto)"
    add("--fit", choices=FITS, default="auto", help=text)
    add("--threshold", type=float, metavar="T", help="where a truncated fit stops growing")
    add(
        "--model",
        choices=DENOISING_MODELS,
        default="tv",
        help="tgv keeps slopes, and curvature keeps corners (default: tv)",
    )
    text = "how the channels are joined; l2 avoids colour fringes (default: auto)"
    add("--coupling", choices=("auto", *COUPLINGS), default="auto", help=text)
    inputs.add_noise(parser)
    rasters.add_reading_flags(parser)
    rasters.add_dtype(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    image = rasters.read_for_output(arguments)
    names = "weight", "fit", "threshold", "noise", "model", "coupling"
    given = {name: getattr(arguments, name) for name in names}
    task = partial(denoise, **given, spacing=rasters.spacing_of(arguments, image))
    with Run(arguments, image=arguments.image) as solving:
        answer, results = rasters.restored(image, solving.options, task)
        rasters.write_restored(arguments, arguments.output, answer, image)
        smoothest = max(results, key=lambda result: result.weight)
        used = {name: getattr(smoothest, name) for name in ("fit", "weight", "threshold")}
        outliers = 100 * float(np.mean([result.outliers.mean() for result in results]))
        return solving.report(joined(results), used | {"outliers": outliers})
