"""Restoration on the CPU: see backends.restoration_structs.RestorationKernels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import HostKernels
from liftcore.runtime.cpu import load_kernels
from liftcore.solvers.primal_dual.structs import Diffusion, DiffusionPass, Restoration


def corner(values: NDArray[Any], lengths: Iterable[int]) -> NDArray[Any]:
    """View the first part of the last axes."""
    index: Any = (..., *map(slice, lengths))
    return np.asarray(values[index])


def correlated(values: NDArray[Any], taps: NDArray[np.float64], threads: int) -> NDArray[Any]:
    """Return the part that needs no padding, along the last axes."""
    values, places = np.ascontiguousarray(values), np.nonzero(taps)
    grid, out = values.shape[-taps.ndim :], np.empty_like(values)
    offsets = np.ravel_multi_index(places, grid).astype(np.int64)
    count = values.size - int(np.ravel_multi_index(np.subtract(taps.shape, 1), grid))
    load_kernels().filtered(values, offsets, taps[places].astype(values.dtype), out, count, threads)
    return corner(out, np.subtract(grid, taps.shape) + 1)


class CpuRestoration(HostKernels):
    def prepare(self, problem: Restoration) -> int:
        return int(problem.shape[1] * problem.shape[2])

    def step(self, problem: Restoration, steps: NDArray[np.float64]) -> None:
        self._kernels.RestorationCall(self._threads, problem).step(steps)

    def propose(self, problem: Restoration, size: float) -> None:
        self._kernels.RestorationCall(self._threads, problem).propose(size)

    def certify(self, problem: Restoration) -> None:
        self._kernels.RestorationCall(self._threads, problem).certify()

    def diffusion_sums(self, length: int) -> int:
        return 1

    def diffuse(self, system: Diffusion, which: DiffusionPass, factor: float) -> None:
        self._kernels.diffusion(system, which, factor, self._threads)
