"""`liftcore unwrap-phase`."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core import checks
from liftcore.io import arrays, scans
from liftcore.io.files import FileError, suffix_of
from liftcore.io.previews import write_preview
from liftcore.tasks.job import joined
from liftcore.tasks.unwrap.inputs import likely_period
from liftcore.tasks.unwrap.phase_trend import TURN
from liftcore.tasks.unwrap.task import PhaseResult, unwrap_phase

MAPS = "mask", "magnitude", "coherence"


def add_command(commands: Any) -> None:
    summary = "restore the whole turns of a wrapped phase"
    example = "phase.nii --magnitude mag.nii -o unwrapped.nii"
    parser = inputs.task_parser(commands, "unwrap-phase", summary, example, run)
    add = parser.add_argument
    add(
        "wrapped",
        type=Path,
        help=f"{inputs.ARRAY_FILE}, or a raw .int; a fourth axis counts echoes",
    )
    inputs.add_output(parser, "radians, as .npy, .nii, .tif or .pfm")
    add("--magnitude", type=Path, metavar="FILE", help="the signal's strength")
    add("--coherence", type=Path, metavar="FILE", help="an interferogram's, from 0 to 1")
    text = "each echo's time, so that their turns agree"
    add("--echo-times", type=float, nargs="+", metavar="T", help=text)
    add("--mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    text = "the stored value of one turn (default: 2 pi, unless the file wraps elsewhere)"
    add("--period", type=float, metavar="P", help=text)
    add("--zero", type=float, default=0.0, metavar="V", help="the stored value of zero phase")
    add("--width", type=int, metavar="N", help="of raw .int and .cor files")
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def _read(path: Path, width: int | None) -> arrays.Stored:
    if suffix_of(path) in scans.RAW_TYPES:
        return arrays.Stored(scans.read_raw(path, width), False)
    stored = arrays.read_array(path, may_be_complex=True)
    if stored.has_channels and suffix_of(path) != ".npy":
        if np.any(stored.values != stored.values[..., :1]):
            raise FileError(path, "is in colour, and a phase has one channel")
        stored = stored._replace(values=stored.values[..., 0])
    return stored._replace(has_channels=False)


def _beside(arguments: argparse.Namespace, name: str, *grids: tuple[int, ...]) -> Any:
    if (path := getattr(arguments, name)) is None:
        return None
    if suffix_of(path) in scans.RAW_TYPES:
        return scans.read_raw(path, arguments.width or grids[0][-1])
    values = inputs.read_beside(path, arguments.wrapped, *grids)
    return values / 255 if name == "coherence" and values.dtype == np.uint8 else values


def run(arguments: argparse.Namespace) -> int:
    files = {name: getattr(arguments, name) for name in ("wrapped", *MAPS)}
    inputs.check_targets(arguments, files.values())
    stored, times = _read(arguments.wrapped, arguments.width), arguments.echo_times
    grid = stored.grid[:-1] if times else stored.grid[:3]
    arrays.check_output(arguments.output, stored.grid, 1, np.float32)
    maps = {name: _beside(arguments, name, stored.grid, grid) for name in MAPS}
    radians = values = stored.values * 1.0
    if not np.iscomplexobj(values):
        mask = np.True_ if maps["mask"] is None else maps["mask"] != 0
        inside = mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))
        zero = checks.finite_array("--zero", arguments.zero)
        radians = (values - zero) * (TURN / _period(arguments, values, inside))

    with Run(arguments, **files) as solving:
        options = solving.options() | {"weight": arguments.weight}
        options["spacing"] = inputs.spacing_of(arguments, stored)
        if times or radians.ndim != 4:
            parts = [unwrap_phase(radians, echo_times=times, **maps, **options)]
        else:
            text = "are unwrapped one by one, and may disagree by turns: give --echo-times"
            inputs.say("note", f"the {radians.shape[3]} echoes of {arguments.wrapped} {text}")
            parts = list(_one_by_one(radians, maps, options))
        solution = np.stack([part.solution for part in parts], -1).reshape(radians.shape)
        arrays.write_array(arguments.output, arrays.single(arguments.output, solution), stored)
        if arguments.preview:
            write_preview(arguments.preview, solution[..., -1] if times else parts[-1].solution)
        return solving.report(joined(parts), {})


def _one_by_one(
    radians: NDArray[Any], maps: dict[str, Any], options: dict[str, Any]
) -> Iterator[PhaseResult]:
    limit, started, echoes = options["time_limit"], time.perf_counter(), radians.shape[3]
    for echo in range(echoes):
        if limit is not None:
            left = max(limit - (time.perf_counter() - started), 0) if echo else limit
            options = options | {"time_limit": left / (echoes - echo)}
        own = {name: m[..., echo] if np.ndim(m) == 4 else m for name, m in maps.items()}
        yield unwrap_phase(radians[..., echo], **own, **options)


def _period(arguments: argparse.Namespace, values: NDArray[Any], inside: Any) -> float:
    if arguments.period is not None:
        if not 0 < arguments.period < math.inf:
            raise ValueError(f"--period must be above 0, got {arguments.period:g}")
        return float(arguments.period)
    if period := likely_period(values, inside):
        notice = f"{arguments.wrapped} wraps every {period:.6g}, which is taken as one turn"
        inputs.say("note", f"{notice}, with zero phase at {arguments.zero:g}; see --period, --zero")
    elif (known := values[np.isfinite(values) & inside]).size and np.ptp(known) > 4 * TURN:
        notice = f"{arguments.wrapped} spans {np.ptp(known):.6g}, and is taken as radians"
        inputs.say("warning", f"{notice}; if it is not, give --period")
    return period or TURN
