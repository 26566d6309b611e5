"""Total variation for fields of rotations, rigid motions, tensors, frames and angles."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, devices, grid_inputs, rounding
from liftcore.core.loop import Figures, Solver
from liftcore.core.pdhg_steps import AcceleratedSteps, BalancedSteps
from liftcore.core.precision import can_widen
from liftcore.core.progress import Progress, relative_gap
from liftcore.core.row_layout import RowLayout
from liftcore.core.rows import ADVICE
from liftcore.core.schedules import growing_batch
from liftcore.core.self_test import Trial
from liftcore.solvers.manifold_tv import self_test
from liftcore.solvers.manifold_tv.buffers import (
    Kind,
    ManifoldBuffers,
    ManifoldProblem,
    ManifoldSums,
    memory_need,
    state_bytes,
    term_count,
)
from liftcore.solvers.manifold_tv.embedding import (
    MANIFOLDS,
    Array,
    Embedding,
    check_period,
    smoothly_filled,
)
from liftcore.solvers.manifold_tv.model import ManifoldModel

PRIORS = ("gradient", "hessian")

SHORTEST_BATCH, LONGEST_BATCH = 20, 200


def _steps_for(problem: ManifoldProblem) -> AcceleratedSteps | BalancedSteps:
    norm = (4 * sum(scale**2 for scale in problem.inverse_spacing)) ** (1 + problem.second_order)
    trust = np.broadcast_to(problem.confidence, problem.inside.shape)[problem.inside]
    least, most = float(trust.min(initial=1e30)), float(trust.max(initial=0))
    if least > 0.01 * most:
        return AcceleratedSteps(norm, max(least, 1e-20))
    terms = term_count(problem.inside.shape, problem.second_order)
    return BalancedSteps(norm / 2, terms, most * max(problem.inside.shape))


class ManifoldTV(Solver):
    """Minimise ``sum(confidence * |u - field|**2 / 2 + weight * |grad u|)`` on a manifold.

    Norms are Frobenius norms. `lower_bound` is proven although the rotations are no convex set, and
    with dense data it usually meets the energy. docs/theory/manifolds.md has the details.

    Parameters
    ----------
    field
        One to three grid axes, and then the matrix axes. It need not lie on the manifold. A NaN
        marks a missing sample, which is filled in.
    weight
        Multiplies the regulariser: a number, or one for each pixel.
    manifold
        "SO": rotations (n, n). "SE": rigid motions (n + 1, n + 1) or (n, n + 1). "SPD": symmetric
        matrices (n, n) without negative eigenvalues. "Stiefel": orthonormal columns (n, k).
        "angle": directions, with no matrix axes.
    prior
        "gradient", or "hessian" for second differences, which leave no terraces.
    confidence
        Multiplies the fit, in the forms of `weight`. 0 leaves a sample out.
    period
        Of angles: 2 pi by default, 360 for degrees, and pi for lines, which have no sign.
    mask
        False leaves a pixel and its differences out, and makes it NaN in the solution.
    spacing, device, threads
        As for `Lifting`.

    References
    ----------
    Rosman, Wang, Tai, Kimmel and Bruckstein, "Fast Regularization of Matrix-Valued Images" (2014).

    Examples
    --------
    >>> degrees = np.array([358.0, 2.0, np.nan, 358.0, 2.0])
    >>> result = lc.ManifoldTV(degrees, 1, "angle", period=360).solve()
    >>> print(np.cos(np.radians(result.solution)).min() > 0.999)
    True
    """

    _metric: Array | None = None  # see TensorFit

    @devices.within_threads
    def __init__(
        self,
        field: ArrayLike,
        weight: ArrayLike,
        manifold: str = "SO",
        *,
        prior: str = "gradient",
        confidence: ArrayLike | None = None,
        period: float | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        checks.choice("manifold", manifold, MANIFOLDS)
        checks.choice("prior", prior, PRIORS)
        array, second_order = checks.holed_array("field", field), prior == "hessian"
        embedding = Embedding(manifold, array.shape, check_period(period, manifold))
        layout = RowLayout(embedding.grid, spacing)
        self._place(array, embedding, layout, second_order, device, threads)
        self._model = ManifoldModel(array, embedding, layout, second_order)
        self._problem = self._model.weigh(weight, confidence, mask, self._metric)
        self._steps, self._progress = _steps_for(self._problem), Progress(2 * SHORTEST_BATCH)
        self._energy, self._bound, self._residual = math.inf, 0.0, 1.0
        self._done, self._may_widen = 0, True
        self._negligible = self._rounding(rounding.error(1.0, 16))
        with devices.freed_on_error(self._device):
            self._buffers = ManifoldBuffers(self._device, self._problem, self._model.load)
            self._start()
        self._threads = self._device.threads
        super().__init__(self._device.name, started)

    def _place(
        self,
        field: Array,
        embedding: Embedding,
        layout: RowLayout,
        second_order: bool,
        device: str,
        threads: int | None,
    ) -> None:
        shape, channels = layout.shape, embedding.channels
        self._state_bytes = state_bytes(shape, channels, second_order)
        entries, holed = math.prod(embedding.item), grid_inputs.seems_holed(field)
        need = memory_need(shape, channels, entries, second_order, holed)
        trial = Trial(ManifoldTV, self_test.problem, (2 + (shape[0] > 1), second_order))
        what, cells = f"a field of shape {field.shape}", channels * math.prod(shape)
        demand = devices.Demand(what, cells, need.on_device, trial, core_seconds=2e-7)
        self._device = devices.open_device(
            device, devices.select_threads(threads), demand, need.on_host, ADVICE
        )

    def _start(self) -> None:
        problem, buffers = self._problem, self._buffers
        if not problem.weight.any():
            self._widen()  # pixels that start at their optimum are to stay there
        trust = np.broadcast_to(problem.confidence, problem.inside.shape)
        if 0 < problem.confidence.max() < 0.5 and problem.weight.any():
            # Under a stiff term, steps would only creep up on a constant.
            mean = np.einsum("czyx,zyx->c", buffers.data(), trust / trust.sum())
            self._evaluate(buffers.start(mean[:, None, None, None]))
        filled = None if self._model.complete else smoothly_filled(buffers.data(), trust)
        self._evaluate(buffers.start(filled))

    def _release(self) -> None:
        self._device.close()
        del self._buffers, self._model, self._problem

    def _batch_size(self, tol: float) -> int:
        return growing_batch(self._done, SHORTEST_BATCH, LONGEST_BATCH)

    def _widen(self) -> None:
        self._may_widen = False
        if can_widen(self._device, 2 * self._state_bytes):
            self._buffers.widen()

    def _rounding(self, epsilon: float) -> float:
        """Return the energy that rounding the field can cause."""
        problem = self._problem
        error = epsilon * (math.sqrt(problem.channels) + self._model.radius)
        trust = float(np.max(problem.confidence))
        # However stiff the term, a field that misses the data by more than rounding is no answer.
        each = error * (min(float(np.median(problem.weight)), 1e3 * trust) + error * trust)
        return float(each * problem.inside.size)

    def _advance(self, iterations: int, tol: float) -> None:
        left = self._residual * self._energy
        if (
            self._may_widen
            and self._done
            and (self._residual < 2e-5 or left < self._rounding(1e-7))
        ):
            self._widen()
        sums = self._buffers.step(self._steps.next(iterations))
        self._done += iterations
        self._evaluate(sums)
        self._steps.observe(self._done, self._buffers.slots())

    def _evaluate(self, sums: ManifoldSums) -> None:
        problem, energy = self._problem, sums.fit + sums.term
        if energy < self._energy:
            self._buffers.keep()
            self._energy = energy
        error = rounding.error(sums.size, problem.inside.shape[2] + 64 * problem.channels)
        self._bound = max(self._bound, rounding.feasible_bound(sums.bound - error, sums.overshoot))
        self._progress.observe(self._done, energy)
        self._residual = self._gap()
        # Under a faint term, the bound's allowance for rounding keeps even a convex gap open.
        convex = problem.kind is Kind.TENSORS and self._model.complete
        if self._residual and not (convex and self._energy - self._bound > 2 * error):
            self._residual = min(self._residual, self._progress.estimate(self._energy, sums.slack))

    def _gap(self) -> float:
        bound = self._bound if self._model.bounded else 0.0
        return relative_gap(self._energy, bound, self._negligible)

    def _figures(self) -> Figures:
        unit = self._model.energy_unit
        bound, gap = (unit * self._bound, self._gap()) if self._model.bounded else (None, None)
        return Figures(unit * self._energy, bound, gap, None, None, self._residual)

    def _solution(self) -> Array:
        return self._model.solution_of(self._buffers.answer())


class TensorFit(ManifoldTV):
    """Smooths tensors under a quadratic fit. `metric` is its matrix on a tensor's channels."""

    def __init__(self, tensors: Array, weight: ArrayLike, metric: Array, **options: Any) -> None:
        self._metric = metric
        super().__init__(tensors, weight, "SPD", **options)
