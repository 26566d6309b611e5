"""`liftcore reconstruct`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters, scanners
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays, previews, scans
from liftcore.io.files import suffix_of
from liftcore.io.raster import Raster
from liftcore.tasks.restoration import priors
from liftcore.tasks.restoration.reconstruction import reconstruct


def add_command(commands: Any) -> None:
    summary = "find an image from MRI, tomography or a single-pixel camera"
    example = "sinogram.npy --tomography 0 180 -o slice.tif --preview look.png"
    parser = inputs.task_parser(commands, "reconstruct", summary, example, run)
    add = parser.add_argument
    add("data", type=Path, help="k-space, a sinogram (detector, angle), raw .h5, or measurements")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind("--mri", action="store_true", help="centred k-space, which is 0 where it was not sampled")
    kind(
        "--tomography",
        type=float,
        nargs=2,
        metavar=("FROM", "TO"),
        help="evenly spaced angles in degrees, without the last (default: those in an .h5 file)",
    )
    kind("--patterns", type=Path, metavar="FILE", help="one image for each measurement, as .npy")
    inputs.add_output(parser, ".npy, .nii, .tif or .pfm; only .npy and .cfl keep the phase of MRI")
    add("--coils", type=Path, metavar="FILE", help="MRI: sensitivities (default: estimated)")
    add("--white", type=Path, metavar="FILE", help="tomography: counts without the sample")
    add("--dark", type=Path, metavar="FILE", help="tomography: counts without the beam")
    text = "tomography: the rotation centre, in detector pixels from 0 (default: estimated)"
    add("--center", type=float, metavar="C", help=text)
    text = "tomography: the slices to take, without TO"
    add("--slices", type=int, nargs=2, metavar=("FROM", "TO"), help=text)
    text = "tomography: the width of the image (default: that of the detector)"
    add("--size", type=int, metavar="N", help=text)
    add("--model", choices=priors.MODELS, default="tv", help="default: tv")
    text = "the power of the gradient (default: 1, or 0.75 for tvq)"
    add("--exponent", type=float, metavar="Q", help=text)
    add("--wavelet-weight", type=float, default=0.0, metavar="W", help="adds a wavelet term")
    add("--wavelet", default="db4", metavar="NAME", help="default: db4")
    add("--weight", type=float, help="more is smoother (default: from the noise)")
    rasters.add_reading_flags(parser)
    rasters.add_dtype(parser)
    inputs.add_noise(parser)
    add("--nonnegative", action="store_true", help="keep the image at 0 or above")
    add_solver_flags(parser)
    parser.set_defaults(usage_error=parser.error)


def _reader(arguments: argparse.Namespace) -> Callable[[argparse.Namespace], scanners.Scan]:
    suffix = suffix_of(arguments.data)
    if arguments.patterns:
        read = scanners.patterns
    elif arguments.mri or (suffix == ".cfl" and not arguments.tomography):
        read = scanners.mri
    elif arguments.tomography or suffix in scans.HDF5:
        read = scanners.tomography
    else:
        arguments.usage_error("one of the arguments --mri --tomography --patterns is required")
    if arguments.coils and read is not scanners.mri:
        raise ValueError("--coils goes with --mri")
    for flag in "size", "white", "dark", "center", "slices":
        if getattr(arguments, flag) is not None and read is not scanners.tomography:
            raise ValueError(f"--{flag} goes with --tomography")
    return read


def run(arguments: argparse.Namespace) -> int:
    read, output = _reader(arguments), arguments.output
    files = dict.fromkeys(("data", "mask", "kspace", "sinogram", "counts"), arguments.data)
    files |= {name: getattr(arguments, name) for name in ("coils", "white", "dark")}
    inputs.check_targets(arguments, [*files.values(), arguments.patterns])
    with Run(arguments, **files, operator=arguments.patterns) as solving:
        data, operator, shape, has_channels, spacing, unit, header = read(arguments)
        axes, full = (
            "ZYX"[-len(shape) :] + "S" * has_channels,
            (*shape, *data.shape[-1:] * has_channels),
        )
        arrays.check_output(output, Raster(np.broadcast_to(0, full), axes))
        dtype = rasters.output_type(arguments, output, Raster(data), np.float32)
        names = "weight", "model", "exponent", "wavelet_weight", "wavelet", "noise", "nonnegative"
        model = {name: getattr(arguments, name) for name in names}
        axis = -1 if has_channels else None
        result = reconstruct(
            data, operator, shape=shape, channel_axis=axis, **model, **solving.options()
        )
        image: NDArray[Any] = result.solution
        visible = np.abs(image) if np.iscomplexobj(image) else image
        if suffix_of(output) in (".npy", ".cfl") and arguments.dtype is None:
            arrays.write_array(output, Raster(image, axes, header=header))
        else:
            arrays.write_array(output, Raster(visible, axes, spacing, unit, header=header), dtype)
        if arguments.preview:
            previews.write_preview(arguments.preview, visible.mean(-1) if has_channels else visible)
        found = {"center": operator.center} if read is scanners.tomography else {}
        return solving.report(result, {"weight": result.weight, **found})
