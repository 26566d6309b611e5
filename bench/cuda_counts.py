"""What each solver asks of a GPU, as the emulated driver counts it. These are no timings.

Run it as `python -m tests.cuda_emulation -m bench.cuda_counts`.
"""

from __future__ import annotations

import dataclasses
import os
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np

import liftcore as lc
from bench.emulated_driver import EmulatedDriver, Launch
from bench.measure import print_header, print_row
from liftcore.cli.doctor import TRIALS
from liftcore.core.loop import StopCheck
from liftcore.core.self_test import Trial
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import open_gpu
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.lifting.level_set_pdhg import open_level_sets
from liftcore.solvers.lifting.sweeps import loaded_messages, message_scale

REFERENCE = 500, 741, 64


class Counts(NamedTuple):
    iterations: int
    launches: list[Launch]
    waits: int
    bytes: int


def solver_trials() -> dict[str, Trial]:
    return {name: trial for name, trial in TRIALS.items() if isinstance(trial.entry, type)}


def batches(trial: Trial, size: int, count: int) -> list[Counts]:
    """Count the first batches of iterations, each with the evaluation that ends it.

    One in which the solver moves to wider numbers is left out, as that loads the problem anew.
    """
    driver = EmulatedDriver()
    found: list[Counts] = []
    with trial.entry(**trial.problem(size, *trial.options)[1], device="cuda") as solver:

        def totals() -> tuple[int, int, int]:
            return solver._iterations, driver.count("waits"), driver.bytes("transferred")

        def note() -> bool:
            iterations, waits, copied = np.subtract(totals(), marks[-1]).tolist()
            launches = driver.launches()
            if not asked.called:
                found.append(Counts(iterations, launches, waits, copied))
            asked.reset_mock()
            marks.append(totals())
            return len(found) == count

        marks = [totals()]
        with mock.patch.object(Cuda, "require_memory") as asked:
            solver.solve(0, max_iter=10_000, callback=StopCheck(note))
    return found


def reference_launches() -> dict[str, list[Launch]]:
    """Return the launches of an iteration on the reference problem. They are not carried out."""
    with lc.Lifting(np.zeros(REFERENCE, np.uint16), lc.TV(1), device="cpu") as solver:
        problem = solver._problem
    driver, backend = EmulatedDriver(), LabellingBackend(Cuda(open_gpu(0)), None)
    with mock.patch.dict(os.environ, LIFTCORE_EMULATED_MODE="skipped"):
        problem = dataclasses.replace(problem, cost=backend.upload(problem.cost))
        messages = loaded_messages(backend, problem, message_scale(problem, 2))
        level_sets = open_level_sets(backend, problem, 1, 4)
        driver.launches()
        messages.run([0], None)
        found = {"anisotropic TV": driver.launches()}
        level_sets.run(1, 1)
        return found | {"isotropic TV": driver.launches()[:1]}


def main() -> None:
    if "LIFTCORE_EMULATED_DRIVER" not in os.environ:
        return print("The counts come from the emulated driver, and this is not it.")
    print_header("the reference problem", "kernel", "launches", "warps", "registers", "occupancy")
    for name, launches in reference_launches().items():
        for launch, count in Counter(launches).items():
            print_row(
                name,
                launch.kernel,
                count,
                launch.warps,
                launch.registers,
                f"{launch.occupancy:.0%}",
            )
    print_header(
        "a batch and its evaluation",
        "iterations",
        "launches",
        "waits",
        "bytes copied",
        "least occupancy",
    )
    for name, trial in solver_trials().items():
        last = batches(trial, 24, 3)[-1]
        least = min(launch.occupancy for launch in last.launches)
        print_row(name, last.iterations, len(last.launches), last.waits, last.bytes, f"{least:.0%}")


if __name__ == "__main__":
    main()
