"""`liftcore unwrap-phase`."""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.io import arrays
from liftcore.io.files import FileError, suffix_of
from liftcore.io.previews import write_preview
from liftcore.tasks.job import joined
from liftcore.tasks.unwrap.task import TURN, likely_period, unwrap_phase


def add_command(commands: Any) -> None:
    summary = "restore the whole turns of a wrapped phase"
    example = "phase.nii --magnitude mag.nii -o unwrapped.nii"
    parser = inputs.task_parser(commands, "unwrap-phase", summary, example, run)
    add = parser.add_argument
    add("wrapped", type=Path, help=f"{inputs.ARRAY_FILE}; a fourth axis counts echoes")
    inputs.add_output(parser, "radians, as .npy, .nii, .tif or .pfm")
    add("--magnitude", type=Path, metavar="FILE", help="the signal's strength")
    add("--mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    text = "the stored value of one turn (default: 2 pi, unless the file wraps elsewhere)"
    add("--period", type=float, metavar="P", help=text)
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    path = arguments.wrapped
    inputs.check_targets(arguments, [path, arguments.magnitude, arguments.mask])
    stored = arrays.read_array(path)
    if stored.has_channels and suffix_of(path) != ".npy":
        if np.any(stored.values != stored.values[..., :1]):
            raise FileError(path, "is in colour, and a phase has one channel")
        stored = stored._replace(values=stored.values[..., 0])
    stored = stored._replace(has_channels=False)
    arrays.check_output(arguments.output, stored.grid, 1, np.float32)
    mask, magnitude = (
        beside and inputs.read_beside(beside, path, stored.grid, stored.grid[:3])
        for beside in (arguments.mask, arguments.magnitude)
    )
    values = stored.values * 1.0
    inside = (
        True if mask is None else mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim)) != 0
    )
    radians = values * (TURN / _period(arguments, np.where(inside, values, np.nan)))

    def of_echo(array: NDArray[Any] | None, echo: int) -> Any:
        return array[..., echo] if array is not None and array.ndim == 4 else array

    files = {"wrapped": path, "mask": arguments.mask, "magnitude": arguments.magnitude}
    with Run(arguments, **files) as solving:
        parts, options, started = [], solving.options(), time.perf_counter()
        echoes = stored.grid[3] if radians.ndim == 4 else 1
        for echo in range(echoes):
            if echo and arguments.time_limit is not None:
                left = max(arguments.time_limit - (time.perf_counter() - started), 0)
                options["time_limit"] = left / (echoes - echo)
            elif arguments.time_limit is not None:
                options["time_limit"] = arguments.time_limit / echoes
            maps = {"mask": of_echo(mask, echo), "magnitude": of_echo(magnitude, echo)}
            shared = {"weight": arguments.weight, "spacing": inputs.spacing_of(arguments, stored)}
            parts.append(unwrap_phase(of_echo(radians, echo), **maps, **shared, **options))
        solution = np.stack([part.solution for part in parts], -1).reshape(radians.shape)
        arrays.write_array(arguments.output, arrays.single(arguments.output, solution), stored)
        if arguments.preview:
            write_preview(arguments.preview, parts[-1].solution)
        return solving.report(joined(parts), {})


def _period(arguments: argparse.Namespace, values: NDArray[Any]) -> float:
    if arguments.period is not None:
        if not 0 < arguments.period < math.inf:
            raise ValueError(f"--period must be above 0, got {arguments.period:g}")
        return float(arguments.period)
    if period := likely_period(values):
        notice = f"{arguments.wrapped} wraps every {period:.6g}, which is taken as one turn"
        inputs.say("note", f"{notice}; --period overrides this")
    elif (known := values[np.isfinite(values)]).size and np.ptp(known) > 4 * TURN:
        notice = f"{arguments.wrapped} spans {np.ptp(known):.6g}, and is taken as radians"
        inputs.say("warning", f"{notice}; if it is not, give --period")
    return period or TURN
