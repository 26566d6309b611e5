"""`liftcore fit-tensors`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays, nifti
from liftcore.io.files import FileError, check_writable, suffix_of
from liftcore.io.images import write_picture
from liftcore.io.number_rows import read_rows
from liftcore.io.previews import direction_colours
from liftcore.io.raster import Raster
from liftcore.solvers.manifold_tv.solver import PRIORS
from liftcore.tasks.tensors.task import FITS, fit_tensors

MAPS = {"_FA": "fa", "_MD": "mean_diffusivity", "_V1": "direction"}
ORDERS = {"fsl": "xx xy xz yy yz zz", "mrtrix": "xx yy zz xy xz yz"}
ORDERS |= dict.fromkeys(["dipy", "nifti"], "xx xy yy xz yz zz")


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
    text = "hessian leaves no terraces (default: gradient)"
    add("--prior", choices=PRIORS, default="gradient", help=text)
    text = "the order of a tensor's six values (default: fsl)"
    add("--order", choices=ORDERS, default="fsl", help=text)
    rasters.add_reading_flags(parser)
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


def _with_values(voxels: Raster, values: NDArray[Any], axis: str = "T") -> Raster:
    """Several values to a voxel lie along NIfTI's fourth axis, unless they are a matrix."""
    found = voxels._derived(values)
    return dataclasses.replace(found, axes=found.axes.replace("S", axis))


def _tensor_raster(tensors: NDArray[Any], voxels: Raster, order: str) -> Raster:
    if order == "mrtrix" and voxels.affine is not None:
        # FSL's directions are along the voxel axes, with x flipped if those are right-handed.
        # MRtrix has its tensors in the scanner's frame.
        turn = voxels.affine[:3, :3] / np.linalg.norm(voxels.affine[:3, :3], axis=0)
        turn = turn * [-1 if np.linalg.det(turn) > 0 else 1, 1, 1]
        tensors = turn @ tensors @ turn.T
    rows, columns = (["xyz".index(entry[k]) for entry in ORDERS[order].split()] for k in (0, 1))
    if order != "nifti":
        return _with_values(voxels, tensors[..., rows, columns])
    found = _with_values(voxels, tensors[..., rows, columns], "C")
    return dataclasses.replace(found, header={**found.header, "intent": ("symmetric matrix", (3,))})


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    check_writable(output, (*nifti.SUFFIXES, ".npy"))
    scan = rasters.read(arguments, arguments.dwi)
    if "nifti" in scan.header and scan.values.ndim != 4:
        raise FileError(arguments.dwi, f"must have four axes, got shape {scan.shape}")
    if scan._separate():
        scan = scan._arranged("*TCQS")
    if not 2 <= scan.values.ndim <= 4:
        raise FileError(
            arguments.dwi, f"must have a grid and an axis of images, got shape {scan.shape}"
        )
    space = "".join(axis for axis in scan.axes[:-1] if axis in "ZYX") or "X"
    kept = scan.spacing if len(scan.space) == len(space) else None
    scan = dataclasses.replace(scan, axes=space + "T", spacing=kept, alpha=None)
    voxels = dataclasses.replace(scan, values=scan.values[..., 0], axes=space)
    bval = arguments.bval or _beside_scan(arguments.dwi, "bval")
    bvec = arguments.bvec or _beside_scan(arguments.dwi, "bvec")
    paths = {name: _renamed(output, end + suffix_of(output)) for end, name in MAPS.items()}
    inputs.check_targets(arguments, [arguments.dwi, bval, bvec, arguments.mask], *paths.values())
    for path in output, *paths.values():
        arrays.check_output(path, voxels)
    mask = arguments.mask and rasters.read_beside(arguments.mask, scan, arguments.dwi)
    with Run(arguments, dwi=arguments.dwi, bvals=bval, bvecs=bvec, mask=arguments.mask) as solving:
        result = fit_tensors(
            *(np.asarray(scan), read_rows(bval), read_rows(bvec), arguments.weight),
            fit=arguments.fit,
            shells=arguments.shells,
            prior=arguments.prior,
            mask=mask,
            spacing=rasters.spacing_of(arguments, scan),
            **solving.options(),
        )
        arrays.write_array(
            output, _tensor_raster(result.solution, voxels, arguments.order), np.float32
        )
        for name, path in paths.items():
            arrays.write_array(path, _with_values(voxels, getattr(result, name)), np.float32)
        if arguments.preview:
            write_picture(arguments.preview, direction_colours(result.direction, result.fa))
        return solving.report(result, {"weight": float(result.weight.max())})
