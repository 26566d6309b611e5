"""`liftcore inpaint`, `deblur`, `zoom` and `dequantize`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import suffix_of
from liftcore.io.number_rows import TEXT_SUFFIXES, read_rows
from liftcore.operators import sampling
from liftcore.tasks.restoration import deblurring, degradations, priors

WIDEST_GAUSSIAN = 100


def add_command(commands: Any) -> None:
    def task(name: str, summary: str, flags: str, run: Any, models: Sequence[str]) -> Any:
        parser = inputs.task_parser(commands, name, summary, f"in.png {flags}-o out.png", run)
        parser.add_argument("image", type=Path, help=inputs.ARRAY_FILE)
        inputs.add_output(parser, inputs.IMAGE_OUTPUT, preview=False)
        usual = "auto" if "auto" in models else "tgv"
        parser.add_argument("--model", choices=models, default=usual, help=f"default: {usual}")
        add_solver_flags(parser)
        return parser

    convex = priors.CONVEX_MODELS
    parser = task("inpaint", "fill in missing pixels", "--mask holes.png ", _inpaint, convex)
    parser.add_argument("--mask", type=Path, metavar="FILE", help="not 0 where to fill in")
    inputs.add_missing(parser)
    inputs.add_spacing(parser)

    parser = task(
        "deblur", "remove a known blur", "--gaussian 2 ", _deblur, ("auto", *priors.MODELS)
    )
    blur = parser.add_mutually_exclusive_group(required=True)
    blur.add_argument(
        "--kernel",
        type=Path,
        metavar="FILE",
        help="the point spread function: an image, or rows of numbers",
    )
    blur.add_argument(
        "--gaussian", type=float, metavar="S", help="a Gaussian's deviation, in pixels"
    )
    add = parser.add_argument
    add("--weight", type=float, help="more is smoother (default: from the noise)")
    add(
        "--fit",
        choices=priors.FITS,
        default="quadratic",
        help="poisson is for photon counts, and linear for impulses",
    )
    add("--boundary", choices=deblurring.BOUNDARIES, default="unknown", help="what lay beyond")
    text = "keep the answer at 0 or above (default: if the image is)"
    add("--nonnegative", action=argparse.BooleanOptionalAction, help=text)
    inputs.add_noise(parser)
    inputs.add_spacing(parser)

    add = task("zoom", "enlarge an image", "--factor 4 ", _zoom, convex).add_argument
    add("--factor", type=int, required=True, metavar="N", help="along each axis")
    add("--method", choices=sampling.METHODS, default="average", help="how it was shrunk")

    parser = task("dequantize", "remove banding", "", _dequantize, convex)
    parser.add_argument("--step", type=float, help="between two levels (default: from the image)")
    parser.add_argument("--weight", type=float, help="more is smoother (default: from the step)")
    inputs.add_spacing(parser)


def _restore(
    arguments: argparse.Namespace,
    task: Callable[..., priors.RestoreResult],
    own_options: Callable[[arrays.Stored], dict[str, Any]],
    **files: Path | None,
) -> int:
    image = inputs.read_for_output(arguments, *files.values())
    with Run(arguments, image=arguments.image, **files) as solving:
        result = task(
            inputs.with_missing(arguments, image.values),
            model=arguments.model,
            channel_axis=-1 if image.has_channels else None,
            **own_options(image),
            **solving.options(),
        )
        arrays.write_like(arguments.output, result.solution, image)
        return solving.report(result, {"weight": result.weight})


def _inpaint(arguments: argparse.Namespace) -> int:
    def options(image: arrays.Stored) -> dict[str, Any]:
        path = arguments.mask
        mask = path and inputs.read_beside(path, arguments.image, image.grid)
        return {"mask": mask, "spacing": inputs.spacing_of(arguments, image)}

    return _restore(arguments, degradations.inpaint, options, mask=arguments.mask)


def _gaussian(deviation: float, grid: tuple[int, ...]) -> NDArray[np.float64]:
    if not 0 < deviation <= WIDEST_GAUSSIAN:
        raise ValueError(
            f"--gaussian must be above 0 and at most {WIDEST_GAUSSIAN}, got {deviation:g}"
        )
    kernel = np.ones(())
    for length in grid:
        extent = min(math.ceil(3.5 * deviation), length - 1)
        steps = np.arange(-extent, extent + 1) / max(deviation, 1e-3)
        kernel = np.multiply.outer(kernel, np.exp(-(steps**2) / 2))
    return kernel


def _deblur(arguments: argparse.Namespace) -> int:
    def options(image: arrays.Stored) -> dict[str, Any]:
        if arguments.kernel and suffix_of(arguments.kernel) in TEXT_SUFFIXES:
            kernel = read_rows(arguments.kernel)
            kernel = kernel.ravel() if len(image.grid) == 1 else kernel
        elif arguments.kernel:
            stored = arrays.read_array(arguments.kernel)
            kernel = (
                stored.values.mean(-1)
                if stored.values.ndim > len(image.grid) and stored.has_channels
                else stored.values
            )
        else:
            kernel = _gaussian(arguments.gaussian, image.grid)
        names = "weight", "fit", "boundary", "noise", "nonnegative"
        given = {name: getattr(arguments, name) for name in names}
        return given | {"kernel": kernel, "spacing": inputs.spacing_of(arguments, image)}

    return _restore(arguments, deblurring.deblur, options, kernel=arguments.kernel)


def _zoom(arguments: argparse.Namespace) -> int:
    return _restore(
        arguments,
        degradations.zoom,
        lambda _: {"factor": arguments.factor, "method": arguments.method},
    )


def _dequantize(arguments: argparse.Namespace) -> int:
    def options(image: arrays.Stored) -> dict[str, Any]:
        spacing = inputs.spacing_of(arguments, image)
        return {"step": arguments.step, "weight": arguments.weight, "spacing": spacing}

    return _restore(arguments, degradations.dequantize, options)
