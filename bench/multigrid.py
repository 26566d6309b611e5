"""Multigrid beside PyAMG and SciPy's sine transform, and its smoother beside the memory's speed."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import pyamg
from scipy import fft, ndimage

import liftcore as lc
from bench.kernels import bandwidth
from bench.measure import announce, device_flags, median_seconds, print_header, print_row
from bench.phantoms import Array
from liftcore.runtime import machine
from liftcore.solvers.multigrid import v_cycle

# A sweep over both colours reads u and f, and writes u.
SWEEP_BYTES_PER_POINT = 24


def by_sines(rhs: Array) -> Array:
    waves = (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in rhs.shape)
    with fft.set_workers(machine.usable_cores()):
        return np.asarray(fft.idstn(fft.dstn(rhs, 1) / sum(np.ix_(*waves)), 1))


def beside_peers(device: str) -> None:
    rhs = np.random.default_rng(0).normal(size=(127,) * 3)
    matrix = pyamg.gallery.poisson(rhs.shape, format="csr")

    def row(name: str, u: Array, seconds: float) -> None:
        left = np.linalg.norm(rhs.ravel() - matrix @ u.ravel()) / np.linalg.norm(rhs)
        print_row(name, f"{left:.1e}", f"{seconds:.2f}", f"{seconds / own:.3g}")

    def solve() -> Array:
        return lc.Multigrid(rhs, device=device).solve(1e-8).solution

    print_header("127^3 points, to 1e-8", "residual", "seconds, with set-up", "times Multigrid's")
    row("Multigrid", solve(), own := median_seconds(solve, 7))
    row("SciPy's sine transform", by_sines(rhs), median_seconds(lambda: by_sines(rhs), 7))
    for build in pyamg.smoothed_aggregation_solver, pyamg.ruge_stuben_solver:
        started = time.perf_counter()
        u = build(matrix).solve(rhs.ravel(), tol=1e-8, accel="cg")
        row(f"PyAMG, {build.__name__} with CG", u, time.perf_counter() - started)


def smoother() -> None:
    print_header("smoother", "sweeps at a time", "ms a sweep", "share of bandwidth")
    for shape in (255, 255, 255), (4000, 4000):
        top = lc.Multigrid(np.ones(shape), device="cpu")._top
        for sweeps in v_cycle.SWEEPS:
            seconds = median_seconds(partial(top.smooth, top.u, top.f, 0, sweeps), 9) / sweeps
            speed = SWEEP_BYTES_PER_POINT * np.prod(shape) / seconds
            share = speed / bandwidth(machine.usable_cores())
            print_row(shape, sweeps, f"{1e3 * seconds:.0f}", f"{share:.0%}")


def cycles(device: str) -> None:
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:300, :300]
    blobs, rhs = ndimage.gaussian_filter(rng.normal(size=x.shape), 6), rng.normal(1, size=x.shape)
    problems: dict[str, dict[str, Any]] = {
        "plain": {},
        "a disc as the mask": {"mask": np.hypot(x - 150, y - 150) < 140},
        "blobs as the mask": {"mask": blobs > 0},
        "a smooth coefficient": {"coefficient": np.exp(blobs / blobs.std())},
        "jumps of 1e3": {"coefficient": 1 + 1e3 * (blobs > 0)},
        "jumps of 1e6": {"coefficient": 1 + 1e6 * (blobs > 0)},
    }
    print_header("cycles to 1e-6, 300x300", "Dirichlet", "Neumann")
    for name, options in problems.items():
        solvers = (lc.Multigrid(rhs, b, device=device, **options) for b in ("dirichlet", "neumann"))
        print_row(name, *(solver.solve(1e-6).iterations for solver in solvers))


if __name__ == "__main__":
    chosen = device_flags(__doc__).parse_args().device
    announce(chosen)
    beside_peers(chosen)
    smoother()
    cycles(chosen)
