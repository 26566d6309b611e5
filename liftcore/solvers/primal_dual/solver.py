"""Convex restoration: a fit to data, plus TV, Huber or TGV."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, devices
from liftcore.core.differences import Differences
from liftcore.core.dual_bounds import feasible_bound, relative_gap, summing_error
from liftcore.core.energy_change import EnergyChange
from liftcore.core.grid_inputs import ChannelAxis
from liftcore.core.loop import Figures, Solver
from liftcore.core.precision import StallWatch, can_widen
from liftcore.core.regularizers import TGV, TV, Huber
from liftcore.core.schedules import growing_batch
from liftcore.core.self_test import Trial
from liftcore.operators.measurement import Measurement
from liftcore.runtime import machine
from liftcore.solvers.primal_dual import self_test
from liftcore.solvers.primal_dual.buffers import RestorationBuffers, RestorationSums
from liftcore.solvers.primal_dual.memory import memory_need, state_bytes
from liftcore.solvers.primal_dual.model import FITS, ConvexModel
from liftcore.solvers.primal_dual.operator_fit import OperatorFit
from liftcore.solvers.primal_dual.steps import steps_for

SHORTEST_BATCH, LONGEST_BATCH = 20, 200


class PrimalDual(Solver):
    """Minimise ``fit(K u - data) + regularizer(u)``, by default with the fit ``|.|**2 / 2``.

    `lower_bound` is proven wherever it is not None. docs/primal-dual.md has the energies, and says
    where `tol` is held against the gap and where against the energy's relative change.

    Parameters
    ----------
    data
        What was measured: without an operator, an image of one to three axes. It may have channels.
        NaN marks a missing value.
    regularizer
        A `TV`, `Huber` or `TGV`.
    operator
        K: one of `liftcore.operators`, a dense or sparse matrix, or a SciPy LinearOperator. It is
        applied to each channel, on the host.
    fit
        For each difference d to the data: "l2" is ``|d|**2 / 2`` and "l1" is ``|d|``. "box" asks
        for ``|d| <= margin``, and "equality" for ``d = 0``.
    confidence
        Multiplies the fit: a number, or one for each value of the data. 0 leaves a value out.
    margin
        For "box", in the same forms. It may limit an "l2" or "l1" fit too.
    bounds
        (lower, upper) for u: each None, a number or an image.
    initial
        An image to start from.
    shape
        The image's, for a matrix or a LinearOperator. By default the data's, if that fits.
    channel_axis
        The data's, or None. "auto" takes a last axis that the operator does not have; without an
        operator, a third or fourth one of length 3 or 4.
    spacing, device, threads
        As for `Lifting`.

    References
    ----------
    Bredies, "Recovering Piecewise Smooth Multichannel Images by Minimization of Convex Functionals
    with Total Generalized Variation Penalty".
    """

    def __init__(
        self,
        data: ArrayLike,
        regularizer: TV | Huber | TGV,
        operator: Any = None,
        *,
        fit: str = "l2",
        confidence: ArrayLike | None = None,
        margin: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        initial: ArrayLike | None = None,
        shape: tuple[int, ...] | None = None,
        channel_axis: ChannelAxis = "auto",
        spacing: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        checks.one_of_kinds("regularizer", regularizer, (TV, Huber, TGV))
        checks.choice("fit", fit, FITS)
        self._threads, self._second_order = (
            devices.select_threads(threads),
            isinstance(regularizer, TGV),
        )
        self._source = source = Measurement(data, operator, shape, channel_axis, spacing)
        sizes = source.sizes(confidence)
        self._state_bytes = state_bytes(sizes, self._second_order)
        need = memory_need(sizes, self._second_order, margin is not None or fit == "equality")
        trial = Trial(PrimalDual, self_test.problem, (max(sizes.axes, 2), self._second_order))
        self._device = source.open_device(device, self._threads, need, trial)
        source.load(confidence)
        self._model = model = ConvexModel(source, regularizer, fit, margin, bounds, initial)
        self._host = None if model.pointwise else OperatorFit(source, model)
        self._steps = steps_for(model.problem, self._host.gain if self._host else 0)
        self._energy, self._bound, self._residual = math.inf, 0.0, 1.0
        self._energy_change = EnergyChange(2 * SHORTEST_BATCH)
        self._done, self._may_widen, self._stall = 0, True, StallWatch(iterations=500)
        with devices.freed_on_error(self._device):
            self._start()
        super().__init__(self._device.name, started)

    def _start(self) -> None:
        start = self._model.start
        if self._host is not None and not self._host.has_dual:
            self._host.use(np.dtype(np.float64))
            self._host.step(start, 1e-30, 0, 1)  # meets the margin
        best: list[ArrayLike] = [start]
        self._load(4, best)
        if (other := self._other_start(start)) is not None:
            energy = self._energy_now()
            self._buffers.start(other)
            if self._energy_now() < energy:
                best = other
            else:
                self._buffers.start(best + [0] * (len(other) - 1))
        self._evaluate()
        if self._energy < self._noise() and not self._negligible():
            self._load(8, best)  # it may be the answer
            self._evaluate()

    def _other_start(self, start: NDArray[np.float64]) -> list[ArrayLike] | None:
        """Return the slots of a likely answer that the steps would only creep up on: under TGV the
        image with its own slopes, and under a stiff term a constant."""
        model = self._model
        if self._second_order:
            slopes = Differences(model.problem.inverse_spacing).gradient(start).swapaxes(0, 1)
            return [start, *[0] * (1 + len(slopes)), *slopes]
        if not model.pointwise or model.limits or model.fit.confidence.max() > 1:
            return None
        middle = np.mean if model.fit.squares else np.median
        return [middle(start, (1, 2, 3), keepdims=True)]

    def _energy_now(self) -> float:
        sums = self._buffers.certify()
        return sums.term + sums.fit

    def _load(self, real_bytes: int, slots: Iterable[ArrayLike]) -> None:
        buffers = RestorationBuffers(self._device, self._model.problem, real_bytes)
        buffers.start(slots)
        if self._host is not None:
            self._host.use(buffers.real)
        self._buffers = buffers

    def _release(self) -> None:
        self._device.close()
        del self._buffers, self._model, self._host, self._source, self._answer

    def _batch_size(self, tol: float) -> int:
        return growing_batch(self._done, SHORTEST_BATCH, LONGEST_BATCH)

    def _short_of_digits(self) -> bool:
        if not (self._may_widen and self._done) or self._buffers.real.itemsize == 8:
            return False
        left = self._residual * self._energy
        return left < self._noise() or self._residual < 2e-5 or self._stall.stalled

    def _noise(self) -> float:
        """Return the energy that rounding the image to float32 can cause."""
        return float(np.finfo(np.float32).eps) * math.prod(self._source.shape)

    def _advance(self, iterations: int, tol: float) -> None:
        if self._short_of_digits():
            self._may_widen = can_widen(self._device, 2 * self._state_bytes)
            if self._may_widen:
                self._load(8, self._buffers.slots())
        steps = self._steps.next(iterations)
        if self._host is None:
            self._buffers.step(steps)
        else:
            with machine.fft_threads(self._threads):
                for step in steps:
                    sizes = {"size": step.item(0), "relaxation": step.item(-1)}
                    self._buffers.step_through(
                        step, partial(self._host.step, **sizes, dual_size=self._steps.fit_step)
                    )
        self._done += iterations
        self._evaluate()
        self._stall.observe(iterations, self._residual)

    def _evaluate(self) -> None:
        sums, slots, host = self._buffers.certify(), self._buffers.slots(), self._host
        image, broken, bound = slots[0].astype(np.float64), 0.0, 0.0
        energy = sums.term + sums.fit
        if host is None:
            bound = self._pointwise_bound(sums)
        else:
            image = image if self._model.limits is None else image.clip(*self._model.limits)
            fit, broken = host.assess(image)
            energy, broken = energy + fit, broken * host.has_dual
            if not self._second_order and self._done:
                bound = host.bound(image, self._buffers.divergence(), sums)
        self._steps.observe(self._done, slots, None if host is None else host.dual)
        self._energy_change.observe(self._done, energy)
        self._bound = max(self._bound, bound)
        self._constrained = (
            host is not None and host.has_dual and self._model.fit.margin is not None
        )
        if energy < self._energy or self._constrained:
            self._answer, self._energy = image, energy
        residual = self._gap() if self._has_bound() and not self._constrained else 1.0
        if host is not None or self._second_order or self._model.problem.coupling == "spectral":
            rests = self._negligible()
            residual = min(
                residual, 0 if rests else self._energy_change.relative(sums.slack, self._energy)
            )
        self._residual = max(residual, 10 * broken)

    def _pointwise_bound(self, sums: RestorationSums) -> float:
        additions = self._source.shape[3] + 8 * self._source.shape[0] + 64
        rounding = summing_error(additions, sums.size + sums.conjugate)
        return feasible_bound(sums.bound - sums.conjugate - rounding, sums.overshoot)

    def _has_bound(self) -> bool:
        return self._host is None or not self._second_order

    def _negligible(self) -> bool:
        return self._energy <= self._model.negligible_energy

    def _gap(self) -> float:
        return relative_gap(self._energy, self._bound, self._model.negligible_energy)

    def _figures(self) -> Figures:
        unit, proven = self._model.energy_unit, self._has_bound()
        bound = unit * self._bound if proven else None
        gap = self._gap() if proven and not self._constrained else None
        return Figures(unit * self._energy, bound, gap, None, None, self._residual)

    def _solution(self) -> NDArray[np.float64]:
        return self._source.solution_of(self._model.planes_for_user(self._answer))
