"""`liftcore reconstruct`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core import checks
from liftcore.io import arrays, previews
from liftcore.io.files import FileError, suffix_of
from liftcore.operators import Fourier, Radon
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.reconstruction import reconstruct


def add_command(commands: Any) -> None:
    summary = "find an image from MRI, tomography or a single-pixel camera"
    example = "sinogram.npy --tomography 0 180 -o slice.tif --preview look.png"
    parser = inputs.task_parser(commands, "reconstruct", summary, example, run)
    add = parser.add_argument
    add("data", type=Path, help="k-space (.npy), a sinogram (detector, angle), or measurements")
    kind = parser.add_mutually_exclusive_group(required=True).add_argument
    kind("--mri", action="store_true", help="centred k-space, which is 0 where it was not sampled")
    kind(
        "--tomography",
        type=float,
        nargs=2,
        metavar=("FROM", "TO"),
        help="evenly spaced angles in degrees, without the last",
    )
    kind("--patterns", type=Path, metavar="FILE", help="(measurement, *image), as .npy")
    inputs.add_output(parser, ".npy, .nii, .tif or .pfm; only .npy keeps the phase of MRI")
    add("--coils", type=Path, metavar="FILE", help="MRI: sensitivities (coil, *image), as .npy")
    add("--size", type=int, metavar="N", help="tomography: pixels across (default: the detectors)")
    add("--model", choices=priors.MODELS, default="tv", help="default: tv")
    add("--weight", type=float, help="more is smoother (default: from the noise)")
    add("--noise", type=float, metavar="S", help="the data's deviation (default: estimated)")
    add("--nonnegative", action="store_true", help="keep the image at 0 or above")
    add_solver_flags(parser)


def _read(path: Path) -> NDArray[Any]:
    return arrays.read_array(path, may_be_complex=True).values


def _operator(arguments: argparse.Namespace, data: NDArray[Any]) -> tuple[Any, tuple[int, ...]]:
    """Return it, and the image's shape."""
    if arguments.patterns:
        patterns = _read(arguments.patterns)
        if not 2 <= patterns.ndim <= 4 or len(patterns) != len(data):
            needed = f"a pattern for each of the {len(data)} measurements"
            raise FileError(arguments.patterns, f"must hold {needed}, got shape {patterns.shape}")
        return patterns.reshape(len(patterns), -1), patterns.shape[1:]
    if arguments.mri:
        coils = arguments.coils and _read(arguments.coils)
        sampled = (data != 0) & ~np.isnan(data)
        if not sampled.any():
            raise FileError(arguments.data, "must hold a sample that is neither 0 nor NaN")
        operator = Fourier(sampled if coils is None else sampled.any(0), coils)
        return operator, operator.shape
    if data.ndim not in (2, 3):
        raise FileError(
            arguments.data, f"must be (detector, angle), or slices of that, got {data.shape}"
        )
    size = data.shape[-2] if arguments.size is None else checks.integer("--size", arguments.size, 1)
    first, end = arguments.tomography
    angles = np.linspace(first, end, data.shape[-1], endpoint=False)
    shape = (*data.shape[:-2], size, size)
    return Radon(shape, angles, data.shape[-2]), shape


def run(arguments: argparse.Namespace) -> int:
    if (arguments.coils and not arguments.mri) or (arguments.size and not arguments.tomography):
        raise ValueError("--coils goes with --mri, and --size with --tomography")
    inputs.check_targets(arguments, [arguments.data, arguments.coils, arguments.patterns])
    data, output = _read(arguments.data), arguments.output
    files = {"data": arguments.data, "mask": arguments.data, "coils": arguments.coils}
    with Run(arguments, **files, operator=arguments.patterns) as solving:
        operator, shape = _operator(arguments, data)
        has_channels = bool(arguments.patterns) and data.ndim == 2
        arrays.check_output(output, shape, data.shape[-1] if has_channels else 1, np.float32)
        model = {n: getattr(arguments, n) for n in ("weight", "model", "noise", "nonnegative")}
        axis = -1 if has_channels else None
        result = reconstruct(
            data, operator, shape=shape, channel_axis=axis, **model, **solving.options()
        )
        image: NDArray[Any] = result.solution
        visible = np.abs(image) if np.iscomplexobj(image) else image
        stored = image if suffix_of(output) == ".npy" else arrays.single(output, visible)
        arrays.write_array(output, stored, arrays.Stored(stored, has_channels))
        if arguments.preview:
            previews.write_preview(arguments.preview, visible.mean(-1) if has_channels else visible)
        return solving.report(result, {"weight": result.weight})
