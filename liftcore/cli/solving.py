"""What the subcommands share: the solver's flags, Ctrl-C, and the report."""

from __future__ import annotations

import argparse
import json
import math
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from liftcore.cli.inputs import printable, say
from liftcore.core.loop import StopCheck
from liftcore.core.result import Result
from liftcore.io.files import FileError

INTERRUPTED = 130


def add_solver_flags(parser: argparse.ArgumentParser, tol: float | None = 1e-3) -> None:
    group = parser.add_argument_group("solver")
    usual = "by the model" if tol is None else tol
    text = f"stop at this residual, which is often the gap (default: {usual})"
    group.add_argument("--tol", type=float, default=tol, help=text)
    group.add_argument("--max-iter", type=int, metavar="N", help="stop after N iterations")
    group.add_argument("--time-limit", type=float, metavar="S", help="stop after S seconds")
    group.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    group.add_argument("--json", action="store_true", help="print the figures as JSON")
    group.add_argument("--quiet", action="store_true", help="print no progress bar and no table")


class Run:
    """One run of a task. Once there is an answer, a first Ctrl-C stops the solver and keeps it.

    `files` names the file behind each of the task's arguments, so that errors can too.
    """

    def __init__(self, arguments: argparse.Namespace, **files: Path | None) -> None:
        self._arguments, self._files = arguments, files
        self._has_answer = self._interrupted = False
        self._in_main_thread = threading.current_thread() is threading.main_thread()

    def on(self, **files: Path | None) -> Run:
        """Turn to the next files of a sequence, for which there is no answer yet."""
        self._files, self._has_answer = files, False
        return self

    def __enter__(self) -> Run:
        if self._in_main_thread:
            self._outer_handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._in_main_thread:
            signal.signal(signal.SIGINT, self._outer_handler)
        if isinstance(error, ValueError) and (path := self._files.get(str(error).split(" ")[0])):
            raise FileError(path, error) from None

    def _interrupt(self, *_: object) -> None:
        if self._interrupted or not self._has_answer:
            raise KeyboardInterrupt
        self._interrupted = True

    def _should_stop(self) -> bool:
        self._has_answer = True
        return self._interrupted

    def options(self, part: int = 0, parts: int = 1) -> dict[str, Any]:
        """Several solves share the time limit."""
        names = ("tol", "max_iter", "device", "threads")
        if not part:
            self._started = time.perf_counter()
        if (limit := self._arguments.time_limit) is not None:
            left = max(limit - (time.perf_counter() - self._started), 0) if part else limit
            limit = left / (parts - part)
        return {name: getattr(self._arguments, name) for name in names} | {
            "time_limit": limit,
            "callback": StopCheck(self._should_stop),
            "progress": sys.stderr.isatty() and not self._arguments.quiet,
        }

    def report(self, result: Result, extra: dict[str, Any], **first: str) -> int:
        """Print the figures, and return the exit status."""
        names = (
            "status",
            "reason",
            "energy",
            "lower_bound",
            "gap",
            "residual",
            "iterations",
            "seconds",
            "device",
        )
        figures = first | {name: getattr(result, name) for name in names} | extra
        if self._arguments.json:
            # JSON has no infinity.
            print(
                json.dumps(
                    {key: None if item == math.inf else item for key, item in figures.items()}
                )
            )
        elif not self._arguments.quiet:
            print(as_table(figures), end="\n\n" if first else "\n")
        if not self._interrupted:
            return 0
        say("interrupted", "the best answer so far is saved")
        return INTERRUPTED


FORMATS = {
    "energy": "{:.9g}",
    "lower_bound": "{:.9g}",
    "gap": "{:.2e}",
    "residual": "{:.2e}",
    "seconds": "{:.2f}",
    "disparities": "{0[0]} to {0[1]}",
    "vertical_offset": "{:.2f} px at most",
    "valid": "{:.1f} % of pixels",
    "occluded": "{:.1f} % of pixels",
    "outliers": "{:.2f} % of pixels",
    "weight": "{:.4g}",
    "threshold": "{:.4g}",
    "bad_1": "{:.2f} % of pixels",
    "bad_2": "{:.2f} % of pixels",
    "bad_3": "{:.2f} % of pixels",
    "mean_error": "{:.3f} px",
}


def as_table(figures: dict[str, Any]) -> str:
    return "\n".join(
        f"{name.replace('_', ' '):12} {printable(FORMATS.get(name, '{}').format(value))}"
        for name, value in figures.items()
        if value is not None
    )
