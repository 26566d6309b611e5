"""Globally optimal labelling with total variation, by lifting to the label dimension."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.backends import machine, select_device
from liftcore.backends.cpu.lifting import CpuLifting, Incumbent
from liftcore.backends.label_problem import Axis, LabelProblem
from liftcore.regularizers import TV
from liftcore.solvers import grid_inputs
from liftcore.solvers.loop import Figures, Solver
from liftcore.solvers.message_passing import MessagePassing
from liftcore.solvers.surface_relaxation import SurfaceRelaxation

# Larger cost volumes are read in place.
MOST_COPIED_BYTES = 2**24

# Least costs, two labellings with their costs, and two solutions.
BYTES_PER_PIXEL = 48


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
        "auto" or "cpu".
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
        device = select_device(device)
        self._backend = CpuLifting(machine.select_threads(threads))
        self._problem, self._borrowed = _checked_problem(
            self._backend, cost, regularizer, labels, spacing, mask
        )
        problem = self._problem
        cheapest = np.empty(problem.pixels, np.int32)
        self._fingerprint = self._backend.scan(problem, problem.least, cheapest)
        grid_inputs.refuse_bad_costs(problem.cost, problem.least)
        self._incumbent = Incumbent(self._backend, problem, cheapest)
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
        super().__init__(device, started)

    def _check_unchanged(self) -> None:
        if not self._borrowed:
            return
        pixels = self._problem.pixels
        scanned = self._backend.scan(self._problem, np.empty(pixels), np.empty(pixels, np.int32))
        if scanned != self._fingerprint:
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
        solution = problem.values[self._incumbent.labelling].reshape(problem.cost.shape[:-1])
        if problem.mask is not None:
            solution[~problem.mask] = np.nan
        return solution


def _relative_gap(energy: float, bound: float) -> float:
    """Both leave out the floor, so large shifts of the costs lose no digits here."""
    return (energy - bound) / energy if energy > 0 else 0.0


def solver_bytes(backend: CpuLifting, grid: Sequence[int], labels: int, isotropic: bool) -> int:
    """Return the peak memory at the starting precision, without the costs and weights."""
    lengths = [grid[axis] for axis in backend.axis_order(grid)]
    method = SurfaceRelaxation if isotropic and len(lengths) > 1 else MessagePassing
    return method.starting_bytes(backend, lengths, labels) + BYTES_PER_PIXEL * math.prod(grid)


def _checked_problem(
    backend: CpuLifting,
    cost: object,
    regularizer: TV,
    labels: object,
    spacing: object,
    mask: object,
) -> tuple[LabelProblem, bool]:
    """Return the problem, and whether it reads the caller's cost volume in place."""
    volume = grid_inputs.cost_volume(cost)
    grid, count = volume.shape[:-1], volume.shape[-1]
    if not isinstance(regularizer, TV):
        raise TypeError(f"regularizer must be a liftcore.TV, got {type(regularizer).__name__}")
    values = grid_inputs.label_values(labels, count)
    spacings = grid_inputs.grid_spacing(spacing, len(grid))
    weights = grid_inputs.weights_by_axis(regularizer, grid)

    dtype = grid_inputs.kernel_dtype(volume)
    usable = volume.dtype == dtype and volume.flags.c_contiguous and volume.flags.aligned
    borrowed = usable and volume.nbytes > MOST_COPIED_BYTES
    weight_arrays = len({id(weight) for weight in weights if weight.ndim})
    machine.require_memory(
        solver_bytes(backend, grid, count, regularizer.isotropic)
        + (0 if borrowed else volume.size * dtype.itemsize)
        + weight_arrays * 8 * math.prod(grid),
        f"cost of shape {volume.shape}",
        "use fewer labels or a smaller grid",
    )

    owned = grid_inputs.own_weights(weights, grid)
    order = backend.axis_order(grid)
    problem = LabelProblem(
        mask=grid_inputs.grid_mask(mask, grid),
        cost=volume if borrowed else np.array(volume, dtype, order="C"),
        least=np.empty(math.prod(grid)),
        values=values,
        axes=tuple(Axis(grid[a], math.prod(grid[a + 1 :]), spacings[a], owned[a]) for a in order),
        # Along a single axis the two kinds of TV are the same.
        isotropic=regularizer.isotropic and len(order) > 1,
    )
    return problem, borrowed
