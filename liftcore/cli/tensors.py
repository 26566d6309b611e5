"""`liftcore fit-tensors`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import FileError, check_writable, suffix_of
from liftcore.io.images import write_picture
from liftcore.io.number_rows import read_rows
from liftcore.io.previews import direction_colours
from liftcore.solvers.manifold_tv.solver import PRIORS
from liftcore.tasks.tensors.task import FITS, fit_tensors

MAPS = {"_FA": "fa", "_MD": "mean_diffusivity", "_V1": "direction"}


def add_command(commands: Any) -> None:
    summary = "fit diffusion tensors to a scan, and denoise them"
    example = "dwi.nii.gz --bval dwi.bval --bvec dwi.bvec -o dti.nii.gz"
    parser = inputs.task_parser(commands, "fit-tensors", summary, example, run)
    add = parser.add_argument
    add("dwi", type=Path, help=".nii, .nii.gz or .npy, whose last axis counts the images")
    add("--bval", type=Path, metavar="FILE", help="the b-values (default: beside the scan)")
    add("--bvec", type=Path, metavar="FILE", help="the directions (default: beside the scan)")
    inputs.add_output(parser, ".nii, .nii.gz or .npy; its name gets _FA, _MD and _V1 for the maps")
    add("--mask", type=Path, metavar="FILE", help="voxels where this is 0 are left out")
    add("--weight", type=float, help="more is smoother, 0 the plain fit (default: from the noise)")
    add("--fit", choices=FITS, default="weighted", help="how samples count (default: weighted)")
    add("--shells", type=float, nargs="+", metavar="B", help="the b-values to use (default: all)")
    add("--prior", choices=PRIORS, default="gradient", help="hessian leaves no terraces")
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def _renamed(path: Path, ending: str) -> Path:
    return path.with_name(path.name[: len(path.name) - len(suffix_of(path))] + ending)


def _beside_scan(scan: Path, kind: str) -> Path:
    """As dcm2niix names it, or FSL and the Human Connectome Project."""
    places = _renamed(scan, f".{kind}"), _renamed(scan, f".{kind}s"), scan.with_name(f"{kind}s")
    for place in places:
        if place.is_file():
            return place
    raise FileError(scan, f"has no {places[0].name} beside it: give --{kind}")


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    check_writable(output, (*arrays.NIFTI, ".npy"))
    scan = arrays.read_array(arguments.dwi)
    grid = scan.values.shape[:-1]
    if scan.nifti is not None and len(grid) != 3:
        raise FileError(arguments.dwi, f"must have four axes, got shape {scan.values.shape}")
    bval = arguments.bval or _beside_scan(arguments.dwi, "bval")
    bvec = arguments.bvec or _beside_scan(arguments.dwi, "bvec")
    paths = {name: _renamed(output, end + suffix_of(output)) for end, name in MAPS.items()}
    inputs.check_targets(arguments, [arguments.dwi, bval, bvec, arguments.mask], *paths.values())
    for path in output, *paths.values():
        arrays.check_output(path, grid, 1, np.float32)
    mask = arguments.mask and inputs.read_beside(arguments.mask, arguments.dwi, grid)
    with Run(arguments, dwi=arguments.dwi, bvals=bval, bvecs=bvec, mask=arguments.mask) as solving:
        result = fit_tensors(
            *(scan.values, read_rows(bval), read_rows(bvec), arguments.weight),
            fit=arguments.fit,
            shells=arguments.shells,
            prior=arguments.prior,
            mask=mask,
            spacing=inputs.spacing_of(arguments, scan),
            **solving.options(),
        )
        rows, columns = np.triu_indices(3)  # FSL's order
        arrays.write_array(output, arrays.single(output, result.solution[..., rows, columns]), scan)
        for name, path in paths.items():
            arrays.write_array(path, arrays.single(path, getattr(result, name)), scan)
        if arguments.preview:
            write_picture(arguments.preview, direction_colours(result.direction, result.fa))
        return solving.report(result, {"weight": float(result.weight.max())})
