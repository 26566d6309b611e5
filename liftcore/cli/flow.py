"""`liftcore flow`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import flows
from liftcore.io.files import check_writable
from liftcore.io.images import write_picture
from liftcore.tasks.flow.task import TOL, optical_flow


def add_command(commands: Any) -> None:
    summary = "find the motion (u, v) with first(x, y) = second(x + u, y + v)"
    example = "a.png b.png --max-motion 25 -o motion.flo --preview look.png"
    parser = inputs.task_parser(commands, "flow", summary, example, run)
    add = parser.add_argument
    add("first", type=Path, help="an image, .pfm or .npy")
    add("second", type=Path)
    add(
        "--max-motion",
        type=_motion,
        default=25,
        metavar="N",
        help="the farthest that a pixel moves along an axis, or X,Y for each (default: 25)",
    )
    inputs.add_output(parser, ".flo, .npy, .png (KITTI, 16 bit) or .jpg (colour wheel)")
    add("--occluded", type=Path, metavar="FILE", help="also write a .png, white where hidden")
    inputs.add_weight(parser)
    add("--truth", type=Path, metavar="FILE", help="a true flow to score against")
    add_solver_flags(parser, TOL)


def _motion(text: str) -> float | tuple[float, ...]:
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or X,Y, got {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def run(arguments: argparse.Namespace) -> int:
    if arguments.occluded:
        check_writable(arguments.occluded, (".png",))
    paths = arguments.first, arguments.second
    inputs.check_targets(arguments, [*paths, arguments.truth], arguments.occluded)
    first, second = inputs.read_pair(*paths)
    flows.check_output(arguments.output, min(np.max(arguments.max_motion), max(first.shape)) + 2)
    truth = flows.read_flow(arguments.truth) if arguments.truth else None
    if truth is not None:
        inputs.check_size(arguments.truth, truth, arguments.first, first)

    with Run(arguments) as solving:
        result = optical_flow(
            first, second, arguments.max_motion, weight=arguments.weight, **solving.options()
        )
        flows.write_flow(arguments.output, result.solution)
        if arguments.preview:
            write_picture(arguments.preview, flows.colour_wheel(result.solution))
        if arguments.occluded:
            write_picture(arguments.occluded, result.occluded * np.uint8(255))
        scores = {} if truth is None else flows.score(result.solution, truth)
        return solving.report(result, {"occluded": 100 * float(result.occluded.mean())} | scores)
