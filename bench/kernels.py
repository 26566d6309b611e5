"""Each kernel on the reference problem, against the memory bandwidth measured in the same run.

Bytes are those that the kernel must read plus those that it must write, once each.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import liftcore as lc
from bench.measure import median_seconds, print_header, print_row
from bench.problems import Pair, load_pair, reference_cost
from liftcore.backends import cpu, machine
from liftcore.backends.cpu.lifting import MessageBuffers
from liftcore.backends.cpu.stereo import matching_cost
from liftcore.solvers.message_passing import message_scale
from liftcore.solvers.surface_relaxation import BATCH, SurfaceRelaxation
from liftcore.tasks.images import normalised_planes


def bandwidth(threads: int) -> float:
    """Return the bytes a second, read plus written, of updating large arrays in place."""
    arrays = [np.ones(10**8 // threads, np.float32) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        seconds = median_seconds(lambda: list(pool.map(lambda a: np.add(a, 1, out=a), arrays)), 9)
    return 2 * sum(array.nbytes for array in arrays) / seconds


def kernels(pair: Pair, threads: int) -> Iterator[tuple[str, float, int, Callable[[], object]]]:
    """Yield name, bytes per cell, repetitions in one call, and the call."""
    planes = normalised_planes(pair.left, pair.right)
    yield "stereo cost", 4, 1, lambda: matching_cost(planes[0], planes[1], range(64), threads)

    cost = reference_cost(pair)
    solver = lc.Lifting(cost, lc.TV(1), threads=threads)
    backend, problem = solver._backend, solver._problem
    least, labelling = np.empty(problem.pixels), np.zeros(problem.pixels, np.int32)
    yield "cost scan", 4, 1, lambda: backend.scan(problem, least, labelling)

    messages = MessageBuffers(backend, problem, message_scale(problem, 2))
    yield "message iteration", 32, 4, lambda: messages.run([28] * 4, None)
    yield "message iteration with rounding", 32, 1, lambda: messages.run([28], labelling)

    solver.solve(tol=1e-2)
    assert isinstance(solver._method, SurfaceRelaxation)
    surfaces = solver._method._surfaces
    assert surfaces is not None
    yield "isotropic certificate", 16, 1, lambda: surfaces.certify(0.5, 0, labelling)
    active = surfaces.certify(0.5, 0, labelling).active_cells / cost.size
    name = f"primal-dual iteration, {active:.0%} of cells active"
    yield name, 28 * active, BATCH, lambda: surfaces.run(BATCH, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int)
    threads = machine.select_threads(parser.parse_args().threads)
    limit = bandwidth(threads)
    print(f"{threads} threads stream {limit / 1e9:.1f} GB/s")
    pair = load_pair("reference")
    cells = pair.truth.size * (pair.highest + 1)
    print_header("kernel", "build", "ms", "bytes per cell", "share of bandwidth")
    for level in cpu.supported_levels():
        os.environ["LIFTCORE_SIMD"] = level
        for name, cell_bytes, repetitions, call in kernels(pair, threads):
            seconds = median_seconds(call, 5) / repetitions
            share = cells * cell_bytes / seconds / limit
            print_row(name, level, f"{seconds * 1e3:.1f}", f"{cell_bytes:.3g}", f"{share:.0%}")


if __name__ == "__main__":
    main()
