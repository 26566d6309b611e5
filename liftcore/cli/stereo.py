"""`liftcore stereo`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import depth, inputs, launcher, rasters, sequences
from liftcore.cli.solving import INTERRUPTED, Run, add_solver_flags
from liftcore.core.loop import in_step
from liftcore.io import disparity
from liftcore.io.calibration import Calibration
from liftcore.io.files import check_writable
from liftcore.io.images import PICTURE_SUFFIXES, write_picture
from liftcore.io.previews import colourise
from liftcore.io.raster import Raster
from liftcore.runtime.mpi.ranks import Ranks, ranks_of
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.stereo import StereoMatcher, StereoResult, stereo
from liftcore.tasks.stereo.request import METHODS

# The files that go with a pair, apart from the output and the preview.
READ = "truth", "left_mask", "right_mask"
WRITTEN: dict[str, Sequence[str]] = {
    "valid": (".png",),
    "confidence": (*disparity.FLOATS, ".png"),
    "depth": disparity.FLOATS,
    "cloud": (".ply",),
}


def add_command(commands: Any) -> None:
    summary = "find the disparity d with left(x, y) = right(x - d, y)"
    example = "left.png right.png -o disparity.pfm --preview look.png"
    parser = inputs.task_parser(commands, "stereo", summary, example, run)
    add = parser.add_argument
    add(
        "left",
        type=Path,
        help="an image, .pfm or .npy; or for many pairs a folder or a quoted pattern",
    )
    add("right", type=Path)
    add(
        "--disparities",
        type=int,
        nargs=2,
        metavar=("LO", "HI"),
        help="the range to search, both ends included (default: found from the images)",
    )
    inputs.add_output(
        parser,
        ".pfm, .npy, .tif, .png (KITTI, 16 bit) or .jpg (coloured); for many pairs, with {} for "
        "each left image's name",
    )
    add("--valid", type=Path, metavar="FILE", help="also write a .png, white where the views agree")
    text = "also write the confidence, from 0 to 1, as .pfm, .npy, .tif or .png"
    add("--confidence", type=Path, metavar="FILE", help=text)
    for side in "left", "right":
        add(f"--{side}-mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    rasters.add_reading_flags(parser, axes=False)
    add("--model", choices=MODELS, help="the regulariser (default: truncated)")
    inputs.add_weight(parser)
    text = (
        "sublabel samples between the pixels, which is more precise and slower (default: lifting)"
    )
    add("--method", choices=METHODS, default="lifting", help=text)
    add(
        "--intervals",
        type=int,
        metavar="N",
        help="sublabel: the parts that the range is split into",
    )
    add("--subpixel", type=int, metavar="N", help="sublabel: samples in a pixel (default: 4 or 2)")
    add("--truth", type=Path, metavar="FILE", help="true disparities to score against")
    add(
        "--truth-scale",
        type=float,
        metavar="S",
        help="stored value per pixel of true disparity (default: 256 for 16 bit, 1 for floats)",
    )
    inputs.add_memory(parser)
    depth.add_flags(parser)
    text = "solve alone, also where mpiexec or srun has started other copies"
    add("--no-mpi", action="store_true", help=text)
    add_solver_flags(parser, tol=None)


def run(arguments: argparse.Namespace) -> int:
    with in_step(ranks := ranks_of(None if arguments.no_mpi else launcher.world())):
        return _run(arguments, ranks)


def _run(arguments: argparse.Namespace, ranks: Ranks | None) -> int:
    writes, rig = ranks is None or ranks.rank == 0, depth.calibration_of(arguments)
    if ranks is not None and len(set(ranks.gather(arguments.output))) > 1:
        raise ValueError(
            "the ranks share one pair, but were given different outputs: add --no-mpi to let each "
            "run its own command"
        )
    many = sequences.pairs(arguments, ("left", "right"), READ, ("output", "preview", *WRITTEN))
    if writes:
        _check_outputs(many or [arguments])
    if arguments.truth_scale is not None and not 0 < arguments.truth_scale < math.inf:
        raise ValueError(f"--truth-scale must be above 0, got {arguments.truth_scale:g}")
    solving = Run(arguments)
    names = "disparities", "model", "weight", "method", "intervals", "subpixel", "memory"
    options = {name: getattr(arguments, name) for name in names} | solving.options()
    options["comm"], bar = ranks, writes and options["progress"]
    if many is None:
        outcome = _match(arguments, solving, partial(stereo, **options), rig, writes)
        return 0 if outcome is None else solving.report(*outcome)
    from tqdm.auto import tqdm

    options["progress"] = False
    with StereoMatcher(**options) as matcher:
        for pair in tqdm(many, unit="pair", disable=not bar):
            outcome = _match(pair, solving, matcher.match, rig, writes)
            with tqdm.external_write_mode():
                if outcome and solving.report(*outcome, left=str(pair.left), right=str(pair.right)):
                    return INTERRUPTED
    return 0


def _match(
    arguments: argparse.Namespace,
    solving: Run,
    match: Callable[..., StereoResult],
    rig: Calibration | None,
    writes: bool,
) -> tuple[StereoResult, dict[str, Any]] | None:
    """Read, match and write one pair. Return its result and the task's own figures."""
    place, ((left, left_mask), (right, right_mask)) = rasters.read_pair(arguments, "left", "right")
    inputs.check_size(arguments.right, right, arguments.left, left)
    depth.check_size(arguments, rig, left.shape)
    truth = None
    if arguments.truth:
        truth = disparity.read_truth(arguments.truth, arguments.truth_scale)
        inputs.check_size(arguments.truth, truth, arguments.left, left)
        rasters.check_truth(arguments.truth, place, arguments.left)
    with solving.on(left=arguments.left, right=arguments.right):
        result = match(left, right, left_mask=left_mask, right_mask=right_mask)
        if not writes:
            return None
        depth.write(arguments, rig, result, left, place)
        _write_maps(arguments, result, place)
    figures = {
        "bound_for": result.bound_for,
        "disparities": result.disparities,
        "vertical_offset": float(np.abs(result.vertical_offset).max()),
        "valid": 100 * float(result.valid.mean()),
    }
    return result, figures | ({} if truth is None else disparity.score(result.solution, truth))


def _write_maps(arguments: argparse.Namespace, result: StereoResult, place: Raster) -> None:
    if arguments.preview:
        write_picture(arguments.preview, colourise(result.solution, *result.disparities))
    if arguments.valid:
        write_picture(arguments.valid, result.valid * np.uint8(255))
    if arguments.confidence:
        disparity.write_confidence(arguments.confidence, result.confidence, place)
    # Last, as a range that was found may be beyond the format.
    disparity.write_disparity(arguments.output, result.solution, *result.disparities, place)


def _check_outputs(pairs: list[argparse.Namespace]) -> None:
    names = "left", "right", "calibration", *READ
    taken = {path.resolve() for pair in pairs for name in names if (path := getattr(pair, name))}
    for pair in pairs:
        disparity.check_output(pair.output, *sorted(pair.disparities or (0, 0)))
        inputs.claim(taken, pair.output)
        for name, suffixes in (WRITTEN | {"preview": PICTURE_SUFFIXES}).items():
            if path := getattr(pair, name):
                check_writable(path, suffixes)
                inputs.claim(taken, path)
