"""Globally optimal labelling with total variation, by lifting to the label dimension."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.backends import machine
from liftcore.backends.cpu.lifting import CpuLifting
from liftcore.backends.cuda.lifting import CudaLifting
from liftcore.backends.lifting import LiftingBackend
from liftcore.regularizers import TV
from liftcore.result import Result
from liftcore.solvers import devices, grid_inputs
from liftcore.solvers.lifting_inputs import LiftingInputs
from liftcore.solvers.loop import Figures, Solver
from liftcore.solvers.message_passing import MessagePassing
from liftcore.solvers.surface_relaxation import SurfaceRelaxation


class Lifting(Solver):
    """Minimise ``sum over pixels x of cost[x, u(x)] + TV(u)``, for any costs.

    Anisotropic TV is solved to its global optimum. Isotropic TV counts the perimeters of the level
    sets of u; `tol` then applies to the convex relaxation, and its rounding keeps a true gap,
    typically of 1-3 %. The bound holds at every iteration for both. docs/lifting.md has the
    formulas.

    Parameters
    ----------
    cost
        The grid's one to three axes, then the label axis. ``+inf`` forbids a label. A volume of
        more than 16 MiB may be read in place, and must not change while the solver is in use.
        This and the other arrays may be in GPU memory, if they have ``__cuda_array_interface__``.
    regularizer
        A `TV`.
    labels
        The labels' increasing values; by default 0, 1, 2, ...
    spacing
        The distance between pixels: one number, or one for each axis. It divides the differences.
    mask
        True for the pixels that take part. The others have no cost and no edges, and NaN in the
        solution.
    device
        "cpu", "cuda", "cuda:N", or "auto": a GPU for large problems, if one passes a self-check.
    threads
        The most threads to use; by default, all cores open to the process. The result is the same
        for any number.

    References
    ----------
    Pock, Cremers, Bischof and Chambolle, "Global Solutions of Variational Models with Convex
    Regularization".
    """

    def __init__(
        self,
        cost: ArrayLike,
        regularizer: TV,
        labels: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        threads = machine.select_threads(threads)
        inputs = LiftingInputs(cost, regularizer, labels, spacing, mask)
        gpu = devices.select_gpu(device, inputs.demand(LiftingTrial(inputs.axes, inputs.isotropic)))
        self._backend: LiftingBackend = CpuLifting(threads) if gpu is None else CudaLifting(gpu)
        try:
            self._load(inputs)
        except BaseException:
            self._backend.close()  # the traceback would keep the device's memory
            raise
        super().__init__(self._backend.device, started)

    def _load(self, inputs: LiftingInputs) -> None:
        problem, self._borrowed = inputs.place(self._backend)
        self._problem = problem
        self._incumbent, self._fingerprint = self._backend.first_look(problem)
        grid_inputs.refuse_bad_costs(problem.cost, problem.least)
        with np.errstate(over="ignore"):
            self._floor, size = float(problem.least.sum()), float(np.abs(problem.least).sum())
        label_range = float(problem.values[-1]) - float(problem.values[0])
        if not size + problem.largest_edge_weight * label_range * problem.pixels < 1e300:
            raise ValueError(
                "cost, weight or labels are so large that the energy overflows float64"
            )
        # The most that NumPy's pairwise summation can have added to the floor.
        self._floor_error = size * sys.float_info.epsilon * min(problem.pixels, 64)
        method = SurfaceRelaxation if problem.isotropic else MessagePassing
        self._method = method(self._backend, problem, self._incumbent)

    def _release(self) -> None:
        self._backend.close()
        del self._method, self._incumbent, self._problem, self._backend

    def _check_unchanged(self) -> None:
        if self._borrowed and self._backend.fingerprint(self._problem) != self._fingerprint:
            raise ValueError(
                "cost has changed since this solver was built, and a volume this large is read in "
                "place: build a new solver, or give it cost.copy()"
            )

    def _batch_size(self, tol: float) -> int:
        return self._method.batch_size(self._figures().residual, tol)

    def _advance(self, iterations: int, tol: float) -> None:
        self._method.advance(iterations, tol)

    def _figures(self) -> Figures:
        energy, bound = self._incumbent.energy, self._method.bound
        relaxed = min(self._method.relaxed_energy, energy)
        return Figures(
            energy=self._floor + energy,
            lower_bound=self._floor - self._floor_error + bound,
            gap=_relative_gap(energy, bound),
            relaxed_energy=self._floor + relaxed if self._problem.isotropic else None,
            residual=_relative_gap(relaxed, bound),
        )

    def _solution(self) -> NDArray[np.float64]:
        problem = self._problem
        solution = problem.values[self._incumbent.indices()].reshape(problem.cost.shape[:-1])
        if problem.mask is not None:
            solution[~problem.mask] = np.nan
        return solution


def _relative_gap(energy: float, bound: float) -> float:
    """Both leave out the floor, so large shifts of the costs lose no digits here."""
    return (energy - bound) / energy if energy > 0 else 0.0


@dataclass(frozen=True)
class LiftingTrial:
    """A noisy, terraced image to restore: see devices.Trial."""

    axes: int
    isotropic: bool

    def prepare(self, size: int) -> Callable[[str], Result]:
        length, labels = round(size ** (2 / self.axes)), min(size // 4 + 2, 64)
        grid = (length,) * self.axes
        noise = np.random.default_rng(0).normal(0, 0.1, grid)
        image = (4 * np.indices(grid) // length).sum(0) % 4 / 3 + noise
        distance = image.astype(np.float32)[..., None] - np.linspace(0, 1, labels, dtype=np.float32)
        cost = np.minimum(np.abs(distance), 0.3)

        def solve(device: str) -> Result:
            with Lifting(cost, TV(0.4 / labels, self.isotropic), device=device) as solver:
                return solver.solve(max_iter=2000)

        return solve
