"""`liftcore denoise`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core.regularizers import COUPLINGS
from liftcore.io import arrays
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
    add("--fit", choices=FITS, default="auto", help="a truncated fit rejects outliers")
    add("--threshold", type=float, metavar="T", help="where a truncated fit stops growing")
    add(
        "--model",
        choices=DENOISING_MODELS,
        default="tv",
        help="tgv keeps slopes, curvature corners",
    )
    add("--coupling", choices=("auto", *COUPLINGS), default="auto", help="joins the channels")
    inputs.add_noise(parser)
    inputs.add_missing(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    image = inputs.read_for_output(arguments)
    with Run(arguments, image=arguments.image) as solving:
        result = denoise(
            inputs.with_missing(arguments, image.values),
            arguments.weight,
            fit=arguments.fit,
            threshold=arguments.threshold,
            noise=arguments.noise,
            model=arguments.model,
            coupling=arguments.coupling,
            spacing=inputs.spacing_of(arguments, image),
            channel_axis=-1 if image.has_channels else None,
            **solving.options(),
        )
        arrays.write_like(arguments.output, result.solution, image)
        used = {name: getattr(result, name) for name in ("fit", "weight", "threshold")}
        return solving.report(result, used | {"outliers": 100 * float(result.outliers.mean())})
