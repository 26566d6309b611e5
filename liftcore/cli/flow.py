"""`liftcore flow`."""

from __future__ import annotations

import argparse
import itertools
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import flows
from liftcore.io.disparity import FLOATS, write_confidence, write_floats
from liftcore.io.files import check_writable, suffix_of
from liftcore.io.images import PICTURE_SUFFIXES, write_picture
from liftcore.io.raster import Raster
from liftcore.tasks.flow.task import MODELS, TOL, FlowResult, optical_flow
from liftcore.tasks.flow.warp import warp

OUTPUTS = {
    "output": flows.SUFFIXES,
    "preview": PICTURE_SUFFIXES,
    "occluded": (".png",),
    "confidence": (*FLOATS, ".png"),
    "warped": (".npy", ".png"),
}


def add_command(commands: Any) -> None:
    summary = "find the motion (u, v) with first(x, y) = second(x + u, y + v)"
    example = "a.png b.png -o motion.flo --preview look.png"
    parser = inputs.task_parser(commands, "flow", summary, example, run)
    add = parser.add_argument
    add("first", type=Path, help="an image, .pfm or .npy")
    add("second", type=Path)
    add("later", type=Path, nargs="*", default=[], help="further frames; outputs get numbers")
    add(
        "--max-motion",
        type=_motion,
        metavar="N",
        help="the farthest that a pixel moves along an axis, or X,Y for each (default: any)",
    )
    inputs.add_output(parser, ".flo, .npy, .tif, .png (KITTI, 16 bit) or .jpg (colour wheel)")
    add("--occluded", type=Path, metavar="FILE", help="also write a .png, white where hidden")
    text = "also write the confidence, from 0 to 1, as .pfm, .npy, .tif or .png"
    add("--confidence", type=Path, metavar="FILE", help=text)
    add("--warped", type=Path, metavar="FILE", help="also lay second over first: .npy or .png")
    for frame in "first", "second":
        add(f"--{frame}-mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    rasters.add_reading_flags(parser, axes=False)
    text = (
        "smooth is for fluids and strain; tv tries every motion up to --max-motion or 25, and is "
        "slow (default: truncated)"
    )
    add("--model", choices=MODELS, default="truncated", help=text)
    inputs.add_weight(parser)
    inputs.add_memory(parser)
    add("--truth", type=Path, metavar="FILE", help="a true flow to score against")
    add_solver_flags(parser, TOL)


def _motion(text: str) -> float | tuple[float, ...]:
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or X,Y, got {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _numbered(path: Path, number: int) -> Path:
    """The number replaces a %d or %04d in the name, or else comes before the suffix."""
    name, found = re.subn(r"%0?\d?d", lambda pattern: pattern[0] % number, path.name, count=1)
    return path.with_name(name if found else f"{path.stem}_{number:04d}{path.suffix}")


def _pairs(arguments: argparse.Namespace) -> list[argparse.Namespace]:
    """Return the arguments for each pair of frames, with their outputs checked."""
    frames, pairs = [arguments.first, arguments.second, *arguments.later], []
    if arguments.later and arguments.truth:
        raise ValueError("--truth is for two frames, not for a sequence")
    read = [*frames, arguments.truth, arguments.first_mask, arguments.second_mask]
    taken = {path.resolve() for path in read if path}
    for number, (first, second) in enumerate(itertools.pairwise(frames)):
        pair = vars(arguments) | {"first": first, "second": second}
        for name, suffixes in OUTPUTS.items():
            if path := pair[name]:
                pair[name] = path = _numbered(path, number) if arguments.later else path
                check_writable(path, suffixes)
                inputs.claim(taken, path)
        pairs.append(argparse.Namespace(**pair))
    return pairs


def run(arguments: argparse.Namespace) -> int:
    pairs = _pairs(arguments)
    if not arguments.later:
        return _run_pair(pairs[0], {})
    from tqdm.auto import tqdm

    for pair in tqdm(pairs, unit="pair", disable=arguments.quiet or not sys.stderr.isatty()):
        pair.quiet = True
        if status := _run_pair(pair, {"first": str(pair.first), "output": str(pair.output)}):
            return status
    return 0


def _run_pair(arguments: argparse.Namespace, names: dict[str, Any]) -> int:
    place, images = rasters.read_pair(arguments, "first", "second")
    (first, first_mask), (second, second_mask) = images
    inputs.check_size(arguments.second, second, arguments.first, first)
    if arguments.max_motion is not None:
        farthest = min(np.max(arguments.max_motion), max(first.shape))
        flows.check_output(arguments.output, farthest + 2)
    truth = flows.read_flow(arguments.truth) if arguments.truth else None
    if truth is not None:
        inputs.check_size(arguments.truth, truth, arguments.first, first)
        rasters.check_truth(arguments.truth, place, arguments.first)

    with Run(arguments, first=arguments.first, second=arguments.second) as solving:
        options = {
            name: vars(arguments)[name] for name in ("max_motion", "model", "weight", "memory")
        }
        options |= {"first_mask": first_mask, "second_mask": second_mask} | solving.options()
        result = optical_flow(first, second, **options)
        _write(arguments, result, second, place)
        figures = {"bound_for": result.bound_for, "occluded": 100 * float(result.occluded.mean())}
        scores = {} if truth is None else flows.score(result.solution, truth)
        return solving.report(result, names | figures | scores)


def _write(
    arguments: argparse.Namespace, result: FlowResult, second: NDArray[Any], place: Raster
) -> None:
    if arguments.preview:
        write_picture(arguments.preview, flows.colour_wheel(result.solution))
    if arguments.occluded:
        write_picture(arguments.occluded, result.occluded * np.uint8(255))
    if arguments.confidence:
        write_confidence(arguments.confidence, result.confidence, place)
    if arguments.warped:
        warped = warp(second[..., 0] if second.shape[2] == 1 else second, result.solution)
        if suffix_of(arguments.warped) == ".npy":
            write_floats(arguments.warped, warped, place)
        else:
            scale = 1 if second.dtype == np.uint8 else 255 / (float(np.nanmax(second)) or 1)
            pixels = np.rint(np.nan_to_num(scale * warped)).clip(0, 255)
            write_picture(arguments.warped, pixels.astype(np.uint8))
    # Last, as a motion that was found may be beyond the format.
    flows.write_flow(arguments.output, result.solution, place)
