"""Poisson's equation by geometric multigrid."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import devices, rounding
from liftcore.core.loop import Figures, Solver, in_step
from liftcore.core.rows import ADVICE, plane_size
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.runtime.mpi.slabs import renew
from liftcore.solvers.multigrid import direct, self_test
from liftcore.solvers.multigrid.coarsening import Array
from liftcore.solvers.multigrid.conductances import Varying
from liftcore.solvers.multigrid.inputs import PoissonInputs
from liftcore.solvers.multigrid.v_cycle import VCycle

# Of a stored point, with the coarser levels: on the device, and in addition on the host.
PLAIN_BYTES, VARYING_BYTES = (32, 8), (110, 45)
MEAN_BYTES = 12  # to take the means out, under a closed border


class Multigrid(Solver):
    """Solve ``-div(coefficient * grad u) = rhs``, by default ``-laplace(u) = rhs``.

    An iteration is a V-cycle, and `residual` is the residual's norm over that of `rhs`. On the CPU,
    the first iteration on a plain box is a direct solve. docs/theory/multigrid.md has the
    discretisation.

    Parameters
    ----------
    rhs
        One to three axes of any length: the interior points.
    boundary
        "dirichlet": u is 0 one step outside the array and the mask. "neumann": no flux leaves them.
        Then `rhs` loses its mean, and u has none.
    coefficient
        Above 0: a number, or one for each point.
    mask
        True for the points that take part. u is 0 at the others.
    spacing, device, threads, comm
        As for `Lifting`.

    References
    ----------
    Köstler, Feichtinger, Rüde and Aoki, "A Geometric Multigrid Solver on Tsubame 2.0" (2014).

    Examples
    --------
    >>> lc.Multigrid(np.ones(3)).solve(1e-9).solution.round(6)
    array([1.5, 2. , 1.5])
    """

    _default_max_iter = 500

    @devices.within_threads
    def __init__(
        self,
        rhs: ArrayLike,
        boundary: str = "dirichlet",
        *,
        coefficient: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            self._inputs = inputs = PoissonInputs(rhs, boundary, spacing, ranks)
            plain = mask is None and (coefficient is None or np.isscalar(coefficient))
            stored = plane_size((1, *inputs.shape)[-3:])
            on_device, on_host = (stored * b for b in (PLAIN_BYTES if plain else VARYING_BYTES))
            on_host += stored * MEAN_BYTES * inputs.closed
            what, trial = (
                f"rhs of shape {inputs.grid}",
                Trial(Multigrid, self_test.problem, (len(inputs.shape),)),
            )
            points = math.prod(inputs.grid)
            points = points if ranks is None else max(ranks.gather(points))
            demand = devices.Demand(what, points, on_device, trial, core_seconds=2e-7)
            self._device = devices.open_device(
                *devices.share(ranks, device, threads), demand, on_host, ADVICE, ranks
            )
            if ranks is not None:  # the lanes set the layout of the halo
                ranks.require_same(device=f"{self._device.lanes} lanes")
            with devices.freed_on_error(self._device):
                self._build(inputs, coefficient, mask)
        self._threads = self._device.threads
        super().__init__(self._device.name, started, ranks)

    def _build(self, inputs: PoissonInputs, coefficient: object, mask: object) -> None:
        operator = inputs.operator(coefficient, mask)
        values, self._unit = inputs.rhs()
        parts = inputs.lines, inputs.stiffness, operator, inputs.layers, inputs.ranks
        self._cycle = VCycle(self._device, *parts)
        self._top = top = self._cycle.levels[0]
        top.write(top.f, values, 1 / self._unit)
        # Conjugate gradients make up for what linear interpolation misses at jumps and masks.
        self._search = [top.zeros() for _ in range(4 * isinstance(operator, Varying))]
        self._operands: list[Buffer] = []  # of the SciPy operators
        alone = inputs.ranks is None and not self._device.on_gpu
        self._direct = alone and not self._search and direct.is_quick(inputs.grid, inputs.closed)
        if not self._direct:
            self._cycle.coarsen()
        self._last_size: Any = math.inf
        self._measure()
        self._norm = math.sqrt(self._sums.squares)

    def _measure(self) -> None:
        top = self._top
        self._sums = top.measure(top.u, top.f, self._search[0] if self._search else None)

    def _release(self) -> None:
        self._device.close()
        del self._cycle, self._top, self._search, self._inputs

    def _batch_size(self, tol: float) -> int:
        return 1

    def _advance(self, iterations: int, tol: float) -> None:
        try:
            self._conjugate_step() if self._search else self._plain_step()
        except KeyboardInterrupt:
            if self._ranks is None:
                self._measure()
            raise
        if self._ranks is not None and self._inputs.closed:
            # A snapshot may be taken on one rank alone, and cannot ask the others then.
            top = self._top
            top.write(top.u, self._inputs.without_means(top.read(top.u)))
            renew(top.exchange(top.u))
        self._measure()

    def _plain_step(self) -> None:
        top, inputs = self._top, self._inputs
        if not self._direct:
            return self._cycle.run(top.u, top.f, symmetric=False)
        self._direct, rhs = False, top.read(top.f).reshape(inputs.grid)
        answer = direct.solved(rhs, inputs.stiffness, inputs.closed, self._device.threads)
        return top.write(top.u, answer.reshape(inputs.shape))

    def _conjugate_step(self) -> None:
        top, (residual, guess, direction, zero) = self._top, self._search
        top.combine(0, guess, 0, zero, zero)
        self._cycle.run(guess, residual, symmetric=True)
        size = top.combine(1, guess, 0, zero, residual)
        slope = top.combine(size / self._last_size, direction, 1, guess, residual)
        # No branch here may wait for a GPU's numbers.
        curvature = top.curvature(direction, zero)
        self._last_size = np.where((size > 0) & (slope > size / 2), size, math.inf)
        top.combine(1, top.u, slope / np.where(curvature > 0, curvature, math.inf), direction, zero)

    def _figures(self) -> Figures:
        sums, inputs = self._sums, self._inputs
        residual = math.sqrt(sums.squares) / self._norm if self._norm else 0.0
        energy, unit = (
            -(sums.u_times_f + sums.u_times_residual) / 2,
            self._unit / inputs.gain * self._unit,
        )
        if (least := inputs.least_eigenvalue()) is None:
            return Figures(unit * energy, None, None, None, None, residual)
        error = rounding.error(sums.magnitude, inputs.shape[-1] + 64)
        # The computed residual can be 0 where the true one is not.
        norm = math.sqrt(sums.squares) + rounding.error(math.sqrt(sums.squared_sizes), 8)
        distance = rounding.grown(norm**2 / (2 * least), 5e6) + error
        gap = distance / max(-energy, distance) if distance else 0.0
        return Figures(unit * energy, unit * (energy - distance), gap, None, None, residual)

    def _solution(self) -> Array:
        values = self._top.read(self._top.u)
        if self._ranks is None:
            values = self._inputs.without_means(values)
        return self._finished(values, self._unit / self._inputs.gain)

    def _finished(self, values: Array, scale: float) -> Array:
        inputs = self._inputs
        values = (scale * values).reshape(inputs.grid)
        return values if inputs.inside is None else np.where(inputs.inside, values, 0)

    def _linear(self, apply: Callable[[Array], Array]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        self._require_open()
        if self._ranks is not None:
            raise ValueError("comm must be None for a SciPy operator, as SciPy knows no ranks")
        inputs, top = self._inputs, self._top
        self._operands = self._operands or [top.zeros(), top.zeros()]

        def product(vector: Array) -> Array:
            if np.iscomplexobj(vector):
                return np.asarray(product(vector.real) + 1j * product(vector.imag))
            with self._exclusive():
                self._require_open()
                values = np.asarray(vector, np.float64).reshape(inputs.shape)
                inside = True if inputs.inside is None else inputs.inside.reshape(inputs.shape)
                return apply(values * inside).ravel()

        return LinearOperator((math.prod(inputs.grid),) * 2, product, product, dtype=np.float64)

    def preconditioner(self) -> Any:
        """Return one symmetric V-cycle as a SciPy LinearOperator, on flattened arrays."""

        def cycle(values: Array) -> Array:
            top, (u, f) = self._top, self._operands
            top.write(f, self._inputs.without_means(values))
            top.write(u, 0)
            self._cycle.run(u, f, symmetric=True)
            return self._finished(self._inputs.without_means(top.read(u)), 1 / self._inputs.gain)

        return self._linear(cycle)

    def operator(self) -> Any:
        """Return ``-div(coefficient * grad)`` in the same form."""

        def apply(values: Array) -> Array:
            top, (u, f) = self._top, self._operands
            top.write(u, values)
            top.write(f, 0)
            top.residual(u, f, top.spare)
            return self._finished(top.read(top.spare), -self._inputs.gain)

        return self._linear(apply)
