"""Time and memory on several MPI ranks of one thread, beside the model in docs/guide/mpi.md."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import liftcore as lc
from bench.measure import median_seconds, peak_megabytes, print_header, print_row
from liftcore.runtime.mpi.ranks import ranks_of

MPIEXEC = Path(sys.executable).with_name("mpiexec")


def terraces(rows: slice, shape: tuple[int, ...], labels: int) -> Any:
    """Return some rows of a robust cost for a noisy image."""
    cost = np.empty((rows.stop - rows.start, *shape[1:], labels), np.float32)
    places = np.indices(shape[1:]).sum(0)
    for row in range(rows.start, rows.stop):
        image = (row // 70 + places // 90) % 4 / 3
        image += np.random.default_rng(row).normal(0, 0.25, shape[1:])
        cost[row - rows.start] = np.abs(image[..., None] - np.linspace(0, 1, labels)).clip(0, 0.3)
    return cost


def noise(rows: slice, shape: tuple[int, ...], _: int) -> Any:
    each = range(rows.start, rows.stop)
    return np.stack([np.random.default_rng(row).normal(size=shape[1:]) for row in each])


def channels(cost: Any, **options: Any) -> lc.VectorLifting:
    return lc.VectorLifting([cost[..., ::2], cost[..., 1::2]], lc.TV(0.03), **options)


class Problem(NamedTuple):
    make: Callable[[slice, tuple[int, ...], int], Any]
    shape: tuple[int, ...]
    labels: int
    build: Callable[..., Any]
    iterations: int
    # The model's figures.
    halo: float
    exchanges: float
    bytes_a_pixel: int

    def modelled(self, alone: float, ranks: int, latency: float, speed: float) -> float:
        exchange = latency + self.bytes_a_pixel * math.prod(self.shape[1:]) / speed
        work = alone / ranks * (1 + 2 * self.halo * ranks / self.shape[0])
        return work + self.iterations * self.exchanges * exchange


def under(solver: Callable[..., Any], term: lc.TV) -> Callable[..., Any]:
    return partial(solver, regularizer=term)


PROBLEMS = {
    "Lifting": Problem(
        terraces, (1000, 700), 64, under(lc.Lifting, lc.TV(0.01, False)), 20, 0.5, 1, 8 * 64
    ),
    "Lifting, isotropic": Problem(
        terraces, (800, 500), 32, under(lc.Lifting, lc.TV(0.02)), 96, 6, 1 / 6, 16 * 32 * 6
    ),
    "ContinuousMaxFlow": Problem(
        terraces, (800, 700), 8, under(lc.ContinuousMaxFlow, lc.TV(0.06)), 100, 6, 1 / 6, 24 * 7 * 6
    ),
    "SublabelLifting": Problem(
        terraces, (600, 400), 33, under(lc.SublabelLifting, lc.TV(0.02)), 60, 6, 1 / 6, 32 * 8 * 6
    ),
    "VectorLifting": Problem(terraces, (500, 300), 32, channels, 80, 6, 1 / 5, 20 * 32 * 6),
    # Three levels are shared, and their mean layer has 0.44 of the finest one's points.
    "Multigrid": Problem(noise, (256, 256, 256), 0, lc.Multigrid, 5, 0, 33, 4),
}


def on_each_rank(name: str) -> None:
    from mpi4py import MPI

    comm, (make, shape, labels, build, iterations) = MPI.COMM_WORLD, PROBLEMS[name][:5]
    rows = slice(*(shape[0] * (comm.rank + end) // comm.size for end in (0, 1)))
    build(make(slice(0, 8), (8, *shape[1:]), labels)).solve(0, max_iter=1)  # loads the libraries
    idle, given = peak_megabytes(), make(rows, shape, labels)

    def solve() -> None:
        with build(given, threads=1, device="cpu", comm=comm) as solver:
            solver.solve(0, max_iter=iterations)

    comm.Barrier()
    seconds = median_seconds(solve, 3)  # the first run waits for the host's fresh pages
    figures = comm.gather((seconds, peak_megabytes() - idle))
    if comm.rank == 0:
        print(json.dumps(np.max(figures, 0).tolist()))


def link() -> None:
    from mpi4py import MPI

    ranks, seconds = ranks_of(MPI.COMM_WORLD), []
    assert ranks is not None
    for size in 8, 2**22:
        halo, started = np.zeros(size, np.uint8), time.perf_counter()
        for _ in range(200):
            with ranks.swapping(halo, halo):
                pass
        seconds.append((time.perf_counter() - started) / 200)
    if ranks.rank == 0:
        print(json.dumps([seconds[0], 2**22 / (seconds[1] - seconds[0])]))


def launched(ranks: int, name: str) -> list[float]:
    command = [str(MPIEXEC), "-n", str(ranks), sys.executable, "-m", "bench.ranks", name]
    return list(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def main() -> None:
    latency, speed = launched(2, "link")
    print(f"An exchange takes {1e6 * latency:.0f} us, plus its bytes at {speed / 1e9:.1f} GB/s.")
    print_header("solver", "seconds on 1", "on 2", "modelled", "speed-up", "MB a rank on 1 to 4")
    for name, problem in PROBLEMS.items():
        # In turns, as a shared host's speed drifts.
        pairs = np.array([[launched(ranks, name) for ranks in (1, 2)] for _ in range(2)])
        (alone, first), (shared, second) = np.median(pairs, 0)
        sizes = first, second, *(launched(ranks, name)[1] for ranks in (3, 4))
        model = problem.modelled(alone, 2, latency, speed)
        times = alone, shared, model, np.median(pairs[:, 0, 0] / pairs[:, 1, 0])
        print_row(name, *(f"{t:.2f}" for t in times), ", ".join(f"{size:.0f}" for size in sizes))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        link() if sys.argv[1] == "link" else on_each_rank(sys.argv[1])
