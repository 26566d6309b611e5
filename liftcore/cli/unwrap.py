"""`liftcore unwrap-phase`."""

from __future__ import annotations

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli import inputs, rasters
from liftcore.cli.solving import Run, add_solver_flags
from liftcore.core import checks
from liftcore.io import arrays, scans
from liftcore.io.files import FileError, suffix_of
from liftcore.io.previews import write_preview
from liftcore.io.raster import Raster
from liftcore.tasks.job import joined
from liftcore.tasks.label_models import MODELS
from liftcore.tasks.unwrap.inputs import likely_period
from liftcore.tasks.unwrap.phase_trend import TURN
from liftcore.tasks.unwrap.task import unwrap_phase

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
    add("--coherence", type=Path, metavar="FILE", help="an interferogram's coherence, from 0 to 1")
    text = "each echo's time, so that their turns agree"
    add("--echo-times", type=float, nargs="+", metavar="T", help=text)
    add("--mask", type=Path, metavar="FILE", help="0 for the pixels to leave out")
    text = "the stored value of one turn (default: 2 pi, unless the file wraps elsewhere)"
    add("--period", type=float, metavar="P", help=text)
    add("--zero", type=float, default=0.0, metavar="V", help="the stored value of zero phase")
    add("--width", type=int, metavar="N", help="the length of the rows of a raw .int or .cor file")
    rasters.add_reading_flags(parser)
    rasters.add_dtype(parser)
    add("--model", choices=MODELS, default="truncated", help="the regulariser (default: truncated)")
    inputs.add_weight(parser)
    inputs.add_spacing(parser)
    add_solver_flags(parser)


def _read(arguments: argparse.Namespace) -> Raster:
    """It has at most one axis that is not space, and that counts echoes."""
    if suffix_of(path := arguments.wrapped) in scans.RAW_TYPES:
        return rasters.with_missing(
            arguments, {path: Raster(scans.read_raw(path, arguments.width))}
        )[0]
    stored = rasters.read(arguments, path, may_be_complex=True)
    if suffix_of(path) == ".npy":
        echoes = bool(arguments.echo_times) or stored.values.ndim == 4
        count = stored.values.ndim - echoes
        return dataclasses.replace(
            stored, axes="ZYX"[max(3 - count, 0) :].ljust(count, "Q") + "T" * echoes
        )
    if stored.has_colour:
        if np.any(stored.values != stored.values[..., :1]):
            raise FileError(path, "is in colour, and a phase has one channel")
        stored = stored.like(stored.values[..., 0])
    if len(stored._separate()) > 1:
        raise FileError(path, f"must have space and echoes only, but has the axes {stored.axes}")
    return stored


def _beside(arguments: argparse.Namespace, name: str, stored: Raster) -> Any:
    if (path := getattr(arguments, name)) is None:
        return None
    if suffix_of(path) in scans.RAW_TYPES:
        return scans.read_raw(path, arguments.width or stored.space[-1])
    grids = stored.shape, stored.shape[:-1], stored._arranged("TC*Q").shape
    values = rasters.as_map(
        rasters.read_aligned(path, stored, arguments.wrapped, *grids)._arranged("*TCQS")
    )
    return values / 255 if name == "coherence" and values.dtype == np.uint8 else values


def run(arguments: argparse.Namespace) -> int:
    files = {name: getattr(arguments, name) for name in ("wrapped", *MAPS)}
    inputs.check_targets(arguments, files.values())
    given_order, times = _read(arguments), arguments.echo_times
    stored = given_order._arranged("*TCQ")
    arrays.check_output(arguments.output, stored)
    dtype = rasters.output_type(arguments, arguments.output, stored, np.float32)
    maps = {name: _beside(arguments, name, stored) for name in MAPS}
    radians = values = np.asarray(stored) * 1.0
    if np.isnan(values).any() or (maps["mask"] is not None and not maps["mask"].all()):
        arrays.check_holes(arguments.output, Raster(values), dtype)
    if not np.iscomplexobj(values):
        mask = np.True_ if maps["mask"] is None else maps["mask"] != 0
        inside = mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))
        zero = checks.finite_array("--zero", arguments.zero)
        radians = (values - zero) * (TURN / _period(arguments, values, inside))

    with Run(arguments, **files) as solving:
        given = {
            "model": arguments.model,
            "weight": arguments.weight,
            "spacing": rasters.spacing_of(arguments, stored),
        }
        if times or not stored._separate():
            parts = [unwrap_phase(radians, echo_times=times, **maps, **given, **solving.options())]
        else:
            parts, echoes = [], radians.shape[-1]
            text = "are unwrapped one by one, and may disagree by turns: give --echo-times"
            inputs.say("note", f"the {echoes} echoes of {arguments.wrapped} {text}")
            for echo in range(echoes):
                own = {
                    n: m[..., echo] if np.shape(m) == radians.shape else m for n, m in maps.items()
                }
                options = given | solving.options(echo, echoes)
                parts.append(unwrap_phase(radians[..., echo], **own, **options))
        solution = np.stack([part.solution for part in parts], -1).reshape(radians.shape)
        missing, answer = np.nan if np.isnan(solution).any() else None, solution
        if separate := given_order._separate():
            answer = np.moveaxis(solution, -1, separate[0])
        rasters.write_map(arguments.output, answer, given_order, dtype, missing)
        if arguments.preview:
            write_preview(arguments.preview, solution[..., -1] if times else parts[-1].solution)
        return solving.report(joined(parts), {})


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
