"""Each kernel on the reference problem, against the memory bandwidth measured in the same run.

Bytes are those that the kernel must read plus those that it must write, once each.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

import liftcore as lc
from bench import cuda_kernels
from bench.measure import announce, device_flags, median_seconds, print_header, print_row
from bench.problems import Pair, load_pair, reference_cost
from liftcore.core import devices
from liftcore.runtime import cpu
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.solvers.lifting.level_set_pdhg import BATCH, IsotropicVariation
from liftcore.solvers.lifting.sweeps import loaded_messages, message_scale
from liftcore.tasks.images import normalised_planes
from liftcore.tasks.stereo.cost import LEFT, View
from liftcore.tasks.stereo.models import UNITS
from liftcore.tasks.stereo.pictures import Picture

# A cell, over both sweeps of an iteration, with costs and messages of 16 bits.
MESSAGE_BYTES = 28


def bandwidth(threads: int) -> float:
    """Return the bytes a second, read plus written, of updating large arrays in place."""
    arrays = [np.ones(10**8 // threads, np.float32) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        seconds = median_seconds(lambda: list(pool.map(lambda a: np.add(a, 1, out=a), arrays)), 9)
    return 2 * sum(array.nbytes for array in arrays) / seconds


def kernels(
    pair: Pair, threads: int, gpu: Gpu | None
) -> Iterator[tuple[str, float, int, Callable[[], object]]]:
    """Yield name, bytes per cell, repetitions in one call, and the call."""
    left, right = map(Picture.of, normalised_planes(pair.left, pair.right))
    view = View(left, right, LEFT, range(64), UNITS)
    if gpu:
        with closing(Cuda(gpu)) as device:
            yield "stereo cost", 1, 1, lambda: view.volume_on(device)
    else:
        yield "stereo cost", 1, 1, lambda: view.rows(Cpu(threads), 0, view.shape[0])
        term = lc.TruncatedLinear(50, 5)
        narrow = lc.Lifting(
            view.rows(Cpu(threads), 0, view.shape[0]), term, device="cpu", threads=threads
        )
        narrow.solve(2e-2)
        grid = narrow._method.sweeps.messages._grid  # type: ignore[attr-defined]
        yield "message iteration in bytes", 8, 1, lambda: grid.iterate(28, None)

    cost = reference_cost(pair)
    solver = lc.Lifting(cost, lc.TV(1), device=gpu.name if gpu else "cpu", threads=threads)
    backend, problem = solver._backend, solver._problem
    labelling = backend.new_labelling(problem)
    yield "cost scan", 4, 1, lambda: backend.fingerprint(problem)

    messages = loaded_messages(backend, problem, message_scale(problem, 2))
    yield "message iteration", MESSAGE_BYTES, 4, lambda: messages.run([28] * 4, None)
    yield "message iteration with rounding", MESSAGE_BYTES, 1, lambda: messages.run([28], labelling)

    solver.solve(tol=1e-2)
    assert isinstance(solver._method, IsotropicVariation) and solver._method.pdhg
    level_sets = solver._method.pdhg.level_sets
    yield "isotropic certificate", 16, 1, lambda: level_sets.certify(0.5, 0, labelling)
    active = level_sets.certify(0.5, 0, labelling).active_cells / cost.size
    name = f"primal-dual iteration, {active:.0%} of cells active"
    yield name, 28 * active, BATCH, lambda: level_sets.run(BATCH, 1)


def print_timings(build: str, threads: int, gpu: Gpu | None, limit: float) -> None:
    pair = load_pair("reference")
    cells = pair.truth.size * (pair.highest + 1)
    for name, cell_bytes, repetitions, call in kernels(pair, threads, gpu):
        seconds = median_seconds(cuda_kernels.awaited(gpu, call) if gpu else call, 5) / repetitions
        share = cells * cell_bytes / seconds / limit
        print_row(name, build, f"{seconds * 1e3:.3g}", f"{cell_bytes:.3g}", f"{share:.0%}")


def main() -> None:
    parser = device_flags(__doc__)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    threads, gpu = devices.select_threads(arguments.threads), announce(arguments.device)
    if gpu:
        cuda_kernels.print_resources(gpu)
        cuda_kernels.print_relaxation_resources(gpu)
        if "emulation" in gpu.model:
            print("\nNo times are taken, as they would say nothing about a GPU.")
            return
    limit = cuda_kernels.bandwidth(gpu) if gpu else bandwidth(threads)
    print(f"\nMemory streams {limit / 1e9:.1f} GB/s")
    print_header("kernel", "build", "ms", "bytes per cell", "share of bandwidth")
    if gpu:
        print_timings(gpu.architecture, threads, gpu, limit)
        return
    for level in cpu.supported_levels():
        os.environ["LIFTCORE_SIMD"] = level
        print_timings(level, threads, None, limit)


if __name__ == "__main__":
    main()
