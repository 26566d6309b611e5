"""`liftcore stereo`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs, launcher
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core.loop import in_step
from liftcore.io import disparity
from liftcore.io.files import check_writable
from liftcore.io.images import write_picture
from liftcore.io.previews import colourise
from liftcore.runtime.mpi.ranks import Ranks, ranks_of
from liftcore.tasks.stereo.task import METHODS, stereo


def add_command(commands: Any) -> None:
    summary = "find the disparity d with left(x, y) = right(x - d, y)"
    example = "left.png right.png --disparities 0 63 -o disparity.pfm --preview look.png"
    parser = inputs.task_parser(commands, "stereo", summary, example, run)
    add = parser.add_argument
    add("left", type=Path, help="an image, .pfm or .npy")
    add("right", type=Path)
    add(
        "--disparities",
        type=int,
        nargs=2,
        default=(0, 63),
        metavar=("LO", "HI"),
        help="the range to search, both ends included (default: 0 63)",
    )
    inputs.add_output(parser, ".pfm, .npy, .png (KITTI, 16 bit) or .jpg (coloured)")
    add("--valid", type=Path, metavar="FILE", help="also write a .png, white where the views agree")
    inputs.add_weight(parser)
    add("--method", choices=METHODS, default="lifting", help="sublabel needs less memory")
    add(
        "--intervals",
        type=int,
        metavar="N",
        help="sublabel: the parts that the range is split into",
    )
    add("--subpixel", type=int, metavar="N", help="sublabel: samples in a pixel (default: 2)")
    add("--truth", type=Path, metavar="FILE", help="true disparities to score against")
    add(
        "--truth-scale",
        type=float,
        metavar="S",
        help="stored value per pixel of true disparity (default: 256 for 16 bit, 1 for floats)",
    )
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    with in_step(ranks := ranks_of(launcher.world())):
        return _run(arguments, ranks)


def _run(arguments: argparse.Namespace, ranks: Ranks | None) -> int:
    search, writes = tuple(arguments.disparities), ranks is None or ranks.rank == 0
    if writes:
        _check_outputs(arguments)
    left, right = inputs.read_pair(arguments.left, arguments.right)
    truth = None
    if arguments.truth_scale is not None and not 0 < arguments.truth_scale < math.inf:
        raise ValueError(f"--truth-scale must be above 0, got {arguments.truth_scale:g}")
    if arguments.truth:
        truth = disparity.read_truth(arguments.truth, arguments.truth_scale)
        inputs.check_size(arguments.truth, truth, arguments.left, left)

    with Run(arguments) as solving:
        model = {
            name: getattr(arguments, name) for name in ("weight", "method", "intervals", "subpixel")
        }
        result = stereo(left, right, search, **model, **solving.options(), comm=ranks)
        if not writes:
            return 0
        disparity.write_disparity(arguments.output, result.solution, *search)
        if arguments.preview:
            write_picture(arguments.preview, colourise(result.solution, *search))
        if arguments.valid:
            write_picture(arguments.valid, result.valid * np.uint8(255))
        scores = {} if truth is None else disparity.score(result.solution, truth)
        return solving.report(result, {"valid": 100 * float(result.valid.mean())} | scores)


def _check_outputs(arguments: argparse.Namespace) -> None:
    disparity.check_output(arguments.output, *sorted(arguments.disparities))
    if arguments.valid:
        check_writable(arguments.valid, (".png",))
    inputs.check_targets(
        arguments, [arguments.left, arguments.right, arguments.truth], arguments.valid
    )
