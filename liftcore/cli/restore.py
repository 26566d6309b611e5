"""`liftcore inpaint`, `deblur`, `zoom` and `dequantize`."""

from __future__ import annotations

import argparse
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays, orientation, units
from liftcore.io.files import FileError, suffix_of
from liftcore.io.number_rows import TEXT_SUFFIXES, read_rows
from liftcore.io.raster import Raster
from liftcore.operators import sampling
from liftcore.tasks.job import joined
from liftcore.tasks.restoration import deblurring, degradations, priors

WIDEST_GAUSSIAN = 100


def add_command(commands: Any) -> None:
    def task(name: str, summary: str, flags: str, run: Any, models: Sequence[str]) -> Any:
        parser = inputs.task_parser(commands, name, summary, f"in.png {flags}-o out.png", run)
        parser.add_argument("image", type=Path, help=inputs.ARRAY_FILE)
        inputs.add_output(parser, inputs.IMAGE_OUTPUT, preview=False)
        usual = "auto" if "auto" in models else "tgv"
        parser.add_argument("--model", choices=models, default=usual, help=f"default: {usual}")
        rasters.add_reading_flags(parser)
        rasters.add_dtype(parser)
        add_solver_flags(parser)
        return parser

    convex = priors.CONVEX_MODELS
    parser = task("inpaint", "fill in missing pixels", "--mask holes.png ", _inpaint, convex)
    text = "an image that is not 0 at the pixels to fill in"
    parser.add_argument("--mask", type=Path, metavar="FILE", help=text)
    text = "fill in what is transparent (default: if nothing else is missing)"
    parser.add_argument("--alpha", action=argparse.BooleanOptionalAction, help=text)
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
    text = "what lay beyond the image's border (default: unknown)"
    add("--boundary", choices=deblurring.BOUNDARIES, default="unknown", help=text)
    text = "keep the answer at 0 or above (default: if the image is)"
    add("--nonnegative", action=argparse.BooleanOptionalAction, help=text)
    inputs.add_noise(parser)
    inputs.add_spacing(parser)

    add = task("zoom", "enlarge an image", "--factor 4 ", _zoom, convex).add_argument
    text = "how many times larger along each axis"
    add("--factor", type=int, required=True, metavar="N", help=text)
    text = "how the image was shrunk: by block means or by cosines (default: average)"
    add("--method", choices=sampling.METHODS, default="average", help=text)

    parser = task("dequantize", "remove banding", "", _dequantize, convex)
    text = "the distance between two levels (default: from the image)"
    parser.add_argument("--step", type=float, help=text)
    parser.add_argument("--weight", type=float, help="more is smoother (default: from the step)")
    inputs.add_spacing(parser)


def _restore(
    arguments: argparse.Namespace,
    image: Raster,
    task: Callable[..., priors.RestoreResult],
    fills: bool = False,
    **files: Path | None,
) -> int:
    """Unless the task `fills`, pixels without data stay so."""
    if image.missing is not None and not fills and image._holes().any():
        arrays.check_holes(
            arguments.output, image, rasters.output_type(arguments, arguments.output, image)
        )
    with Run(arguments, image=arguments.image, **files) as solving:
        answer, results = rasters.restored(
            image, solving.options, partial(task, model=arguments.model)
        )
        if image.missing is not None and not fills:
            holes = image._holes()
            for axis, length in enumerate(answer.shape):
                holes = holes.repeat(length // holes.shape[axis], axis)
            answer.values[holes] = np.nan
        rasters.write_restored(arguments, arguments.output, answer, image)
        return solving.report(joined(results), {"weight": max(r.weight for r in results)})


def _inpaint(arguments: argparse.Namespace) -> int:
    image, path = rasters.read_for_output(arguments, arguments.mask), arguments.image
    mask = arguments.mask and rasters.read_beside(arguments.mask, image, path)
    if mask is not None and not mask.any():
        inputs.say(
            "warning", f"{arguments.mask} marks no pixel: it is 0 or without data everywhere"
        )
    if arguments.alpha and image.alpha is None:
        raise FileError(path, "has no transparent pixels")
    unmarked = mask is None and not np.isnan(image).any()
    if image.alpha is not None and (unmarked if arguments.alpha is None else arguments.alpha):
        if arguments.alpha is None:
            inputs.say("note", f"the transparent pixels of {path} are filled in")
        clear = image.alpha <= image.alpha.max() / 2
        hidden = clear[..., None] if image.has_colour else clear
        straight = np.where(hidden, np.nan, image._premultiplied(False))
        holed = dataclasses.replace(image, values=straight, alpha=None)
        arguments.dtype = rasters.output_type(arguments, arguments.output, image).name
        image = holed
    task = partial(degradations.inpaint, mask=mask, spacing=rasters.spacing_of(arguments, image))
    return _restore(arguments, image, task, fills=True, mask=arguments.mask)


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


def _kernel(arguments: argparse.Namespace, image: Raster) -> NDArray[Any]:
    if (path := arguments.kernel) is None:
        return _gaussian(arguments.gaussian, image.space)
    if suffix_of(path) in TEXT_SUFFIXES:
        return read_rows(path).ravel() if len(image.space) == 1 else read_rows(path)
    kernel = orientation.directed(arrays.read_array(path), image)
    if kernel._separate() and kernel.values.ndim != len(image.space):
        raise FileError(path, f"must be one kernel, but has the axes {kernel.axes}")
    if kernel.spacing and image.spacing and kernel.unit and image.unit:
        sizes = [units.converted(size, kernel.unit, image.unit) for size in kernel.spacing]
        if len(sizes) == len(image.spacing) and not np.allclose(sizes, image.spacing, 0.02, 0):
            found = f"{kernel.spacing} {kernel.unit}, and the image {image.spacing} {image.unit}"
            inputs.say("warning", f"{path} has a pixel size of {found}: it is not resampled")
    grey = kernel.has_colour and kernel.values.ndim > len(image.space)
    return np.asarray(kernel.values.mean(-1) if grey else kernel.values)


def _deblur(arguments: argparse.Namespace) -> int:
    image = rasters.read_for_output(arguments, arguments.kernel)
    names = "weight", "fit", "boundary", "noise", "nonnegative"
    given = {name: getattr(arguments, name) for name in names}
    given |= {"kernel": _kernel(arguments, image), "spacing": rasters.spacing_of(arguments, image)}
    return _restore(arguments, image, partial(deblurring.deblur, **given), kernel=arguments.kernel)


def _zoom(arguments: argparse.Namespace) -> int:
    task = partial(degradations.zoom, factor=arguments.factor, method=arguments.method)
    return _restore(arguments, rasters.read_for_output(arguments), task)


def _dequantize(arguments: argparse.Namespace) -> int:
    image = rasters.read_for_output(arguments)
    spacing = rasters.spacing_of(arguments, image)
    task = partial(
        degradations.dequantize, step=arguments.step, weight=arguments.weight, spacing=spacing
    )
    return _restore(arguments, image, task)
