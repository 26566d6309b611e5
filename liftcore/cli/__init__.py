"""The `liftcore` command."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

import liftcore
from liftcore.cli import (
    denoise,
    doctor,
    flow,
    focus,
    match,
    reconstruct,
    restore,
    segment,
    solve,
    stereo,
    tensors,
    tonemap,
    unwrap,
)
from liftcore.cli.inputs import say
from liftcore.cli.solving import INTERRUPTED
from liftcore.core.devices import select_threads
from liftcore.io.files import FileError
from liftcore.runtime.library_threads import library_threads
from liftcore.runtime.mpi.ranks import RankFailure


def command_parser() -> argparse.ArgumentParser:
    # Abbreviations would stop working whenever a later release adds a flag.
    parser = argparse.ArgumentParser(
        prog="liftcore",
        description="Vision problems, solved with a bound on the distance to the global optimum.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"liftcore {liftcore.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (
        stereo,
        flow,
        segment,
        denoise,
        restore,
        reconstruct,
        unwrap,
        focus,
        tensors,
        tonemap,
        match,
        solve,
        doctor,
    ):
        command.add_command(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = command_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            # Readers and operators call the BLAS too, before any task.
            threads = getattr(arguments, "threads", None)
            with nullcontext() if threads is None else library_threads(select_threads(threads)):
                return int(arguments.run(arguments))
    except RankFailure:
        return 1  # the rank that failed says why
    except (FileError, ValueError, MemoryError, RuntimeError) as error:
        say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        say("interrupted", "stopped before the answer was saved")
        return INTERRUPTED
