"""Lifting beside exact max-flow codes, on the reference cost with TV weight 1.

Each method runs in a process of its own. Its peak memory includes the cost volume, but not the
interpreter and its modules, nor a GPU's memory.
Times run from the cost volume to the answer, so they include building graphs and buffers.
"""

from __future__ import annotations

import tempfile
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

import liftcore as lc
from bench import graph_cuts
from bench.measure import (
    announce,
    apart,
    median_seconds,
    pair_flags,
    peak_megabytes,
    print_header,
    print_row,
)
from bench.problems import INTEGER_SCALE, load_pair, reference_cost

PEERS = {"thinhpf": graph_cuts.thinhpf_optimum, "PyMaxflow": graph_cuts.pymaxflow_optimum}
# name: (isotropic, tol, repeats)
OURS = {
    "anisotropic 1e-3": (False, 1e-3, 9),
    "anisotropic 1e-4": (False, 1e-4, 9),
    "whole numbers, proven": (False, 0, 3),
    "isotropic 1e-3": (True, 1e-3, 3),
}


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    iterations: int | str
    lower_bound: float
    energy: float


def measure(method: str, cost_file: Path, device: str) -> Measurement:
    baseline = peak_megabytes()
    cost = np.load(cost_file)
    if method in PEERS:
        started = time.perf_counter()
        optimum = PEERS[method](cost)
        return Measurement(
            time.perf_counter() - started, peak_megabytes() - baseline, "", optimum, optimum
        )
    isotropic, tol, repeats = OURS[method]
    scale = 1 if tol else INTEGER_SCALE  # the peers' own whole numbers
    if not tol:
        np.rint(np.multiply(cost, scale, out=cost), out=cost)
    term = lc.TV(scale, isotropic)
    results: deque[lc.Result] = deque(maxlen=1)
    seconds = median_seconds(
        lambda: results.append(lc.Lifting(cost, term, device=device).solve(tol)),
        repeats,
    )
    last = results[-1]
    assert last.status == "converged" and last.lower_bound is not None
    return Measurement(
        seconds,
        peak_megabytes() - baseline,
        last.iterations,
        last.lower_bound / scale,
        last.energy / scale,
    )


def compare(name: str, cost_file: Path, device: str, methods: list[str]) -> None:
    peer = apart(measure, "thinhpf", cost_file, device)
    for method in ["thinhpf", *methods]:
        run = peer if method == "thinhpf" else apart(measure, method, cost_file, device)
        if not method.startswith("isotropic"):
            slack = 1e-7 * peer.energy  # the peer's integer costs are not rounded to float32
            assert run.lower_bound - slack <= peer.energy <= run.energy + slack
        print_row(
            name,
            method,
            f"{run.seconds:.3g}",
            f"{peer.seconds / run.seconds:.3g}",
            f"{run.megabytes:.0f}",
            f"{peer.megabytes / run.megabytes:.1f}",
            run.iterations,
            f"{1 - run.lower_bound / run.energy:.1e}",
        )


def main() -> None:
    parser = pair_flags(__doc__)
    parser.add_argument("--pairs", nargs="+", metavar="NAME")
    arguments = parser.parse_args()
    announce(arguments.device)
    others = ["midd3_playtable", "midd3_shelves", "tsukuba"] if arguments.data else []
    print_header(
        "pair", "method", "seconds", "times faster", "peak MB", "times smaller", "iterations", "gap"
    )
    with tempfile.TemporaryDirectory() as folder:
        cost_file = Path(folder) / "cost.npy"
        for name in arguments.pairs or ["reference", *others]:
            np.save(cost_file, reference_cost(load_pair(name, arguments.data)))
            compare(
                name,
                cost_file,
                arguments.device,
                ["PyMaxflow"] * (name == "reference") + list(OURS),
            )


if __name__ == "__main__":
    main()
