"""Sublabel stereo beside that of an earlier commit, whose package is installed in a folder."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.measure import announce, pair_flags, print_header, print_row
from bench.problems import Pair, load_pair
from liftcore.io.disparity import score

# It runs under either package, and so uses the public interface alone.
PROGRAM = """
import json, sys, time, numpy, liftcore
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
left, right = numpy.load("left.npy"), numpy.load("right.npy")
highest, options = map(json.loads, sys.argv[1:])
liftcore.stereo(left[:40, :90], right[:40, :90], (0, 9), **options)  # loads the libraries
idle, started = peak(), time.perf_counter()
result = liftcore.stereo(left, right, (0, highest), device="cpu", **options)
print(time.perf_counter() - started, peak() - idle)
numpy.save("answer.npy", result.solution)
"""

SETTINGS: dict[str, dict[str, Any]] = {
    "4 labels": {"method": "sublabel", "intervals": 3},
    "4 labels, tol 1e-3": {"method": "sublabel", "intervals": 3, "tol": 1e-3},
    "defaults": {"method": "sublabel"},
}


def measured(pair: Pair, options: dict[str, Any], package: Path) -> tuple[float, float, float]:
    """Return the seconds, the peak megabytes and the percentage of bad pixels."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "left.npy", pair.left)
        np.save(folder / "right.npy", pair.right)
        command = [
            sys.executable,
            "-Wignore",
            "-c",
            PROGRAM,
            str(pair.highest),
            json.dumps(options),
        ]
        environment = os.environ | {"PYTHONPATH": str(package.resolve())}
        seconds, size = subprocess.check_output(command, cwd=folder, env=environment).split()
        bad = score(np.load(folder / "answer.npy"), pair.truth)["bad_2"]
    return float(seconds), float(size), bad


def main() -> None:
    parser = pair_flags(__doc__)
    parser.add_argument("package", type=Path, help="the folder that holds the earlier liftcore")
    arguments, here = parser.parse_args(), Path(__file__).parents[1]
    announce("cpu")
    names = "seconds", "earlier", "times faster", "MB", "earlier", "bad %", "earlier"
    print_header("pair", "sublabels", *names, "over plain lifting's")
    for name in ["reference", *["midd3_playtable", "midd3_shelves"] * bool(arguments.data)]:
        pair = load_pair(name, arguments.data)
        plain = measured(pair, {}, here)[2]
        for setting, options in SETTINGS.items():
            now, then = (measured(pair, options, package) for package in (here, arguments.package))
            figures = now[0], then[0], then[0] / now[0], now[1], then[1], now[2], then[2]
            cells = (f"{figure:.{0 if figure > 99 else 1}f}" for figure in figures)
            print_row(name, setting, *cells, f"{now[2] / plain:.2f}")


if __name__ == "__main__":
    main()
