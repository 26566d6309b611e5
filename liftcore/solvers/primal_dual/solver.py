"""Convex restoration: a fit to data, plus TV, Huber or TGV."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, devices, rounding
from liftcore.core.differences import Differences
from liftcore.core.grid_inputs import ChannelAxis
from liftcore.core.loop import Figures, Solver
from liftcore.core.pdhg_steps import AcceleratedSteps
from liftcore.core.precision import StallWatch, can_widen
from liftcore.core.progress import Progress, relative_gap
from liftcore.core.regularizers import TGV, TV, Huber
from liftcore.core.schedules import growing_batch
from liftcore.core.self_test import Trial
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.runtime.buffers import on_host
from liftcore.solvers.primal_dual import self_test
from liftcore.solvers.primal_dual.buffers import RestorationBuffers, RestorationSums
from liftcore.solvers.primal_dual.memory import memory_need, state_bytes
from liftcore.solvers.primal_dual.model import FITS, ConvexModel, clipped
from liftcore.solvers.primal_dual.operator_bound import OperatorBound
from liftcore.solvers.primal_dual.proximal_fit import ProximalFit
from liftcore.solvers.primal_dual.split_fit import SplitFit
from liftcore.solvers.primal_dual.steps import steps_for

SHORTEST_BATCH, LONGEST_BATCH = 20, 200


class PrimalDual(Solver):
    """Minimise ``fit(K u - data) + regularizer(u)``, by default with the fit ``|.|**2 / 2``.

    `lower_bound` is proven. docs/theory/primal-dual.md has the energies, and says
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
        applied to each channel.
    fit
        For each difference d to the data: "l2" is ``|d|**2 / 2`` and "l1" is ``|d|``. "joint-l1"
        is the length of d over the channels. "box" asks for ``|d| <= margin``, and "equality" for
        ``d = 0``. "poisson" is for photon counts f and their means m = K u:
        ``m - f + f * log(f / m)``, with u and m at 0 or above.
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
    with Total Generalized Variation Penalty" (2014).

    Examples
    --------
    >>> lc.PrimalDual([1.0, 1.0, 5.0, 5.0], lc.TV(1)).solve(1e-6).solution.round(2)
    array([1.5, 1.5, 4.5, 4.5])
    """

    @devices.within_threads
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
        if fit == "joint-l1" and source.shape[0] == 1:
            fit = "l1"
        elif fit == "joint-l1":  # the kernels fit each channel by itself
            source.name_the_identity()
        sizes = source.sizes(confidence)
        self._state_bytes = state_bytes(sizes, self._second_order)
        need = memory_need(sizes, self._second_order, margin is not None or fit == "equality")
        options = max(sizes.axes, 2), self._second_order, source.operator_kind
        trial = Trial(PrimalDual, self_test.problem, options)
        self._device = source.open_device(device, self._threads, need, trial)
        source.load(confidence)
        self._model = model = ConvexModel(source, regularizer, fit, margin, bounds, initial)
        self._coupled: ProximalFit | SplitFit | None = None
        if not model.pointwise:
            self._coupled = ProximalFit.if_possible(source, model) or SplitFit(source, model)
        split = isinstance(self._coupled, SplitFit)
        self._shortest = self._coupled.shortest_batch if self._coupled else SHORTEST_BATCH
        self._steps = steps_for(model.problem)
        self._energy, self._bound, self._residual = math.inf, 0.0, 1.0
        self._progress = Progress((2 + split) * self._shortest, 2 / 3 if split else 1 / 2)
        self._constrained = split and model.fit.margin is not None
        # A repair under TGV, after ADMM or beside a GPU takes as long as many iterations. So it
        # waits until a result is asked for.
        holed = self._second_order and not model.fit.counts.all() and bounds is None
        slow = self._second_order or self._device.on_gpu
        self._repairs_late = split or holed or (slow and not model.pointwise)
        self._repair: OperatorBound | None = None
        self._repaired_at, self._fit = 0, model.fit
        # Through an operator, the data keeps its offset.
        rounded = rounding.grown(model.fit.data, 8, np.float32) if self._coupled else None
        self._fit_noise = 0.0 if rounded is None else model.fit.energy(rounded)
        self._done, self._may_widen, self._stall = 0, True, StallWatch(25 * self._shortest)
        with devices.freed_on_error(self._device):
            self._start()
        super().__init__(self._device.name, started)

    def _start(self) -> None:
        start = self._model.start
        if self._coupled is not None:
            self._fit = self._model.fit.on(self._device)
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
        middle = np.mean if model.fit.kind == "l2" else np.median
        return [middle(start, (1, 2, 3), keepdims=True)]

    def _energy_now(self) -> float:
        sums = self._buffers.certify()
        return sums.term + sums.fit

    def _load(self, real_bytes: int, slots: Iterable[ArrayLike]) -> None:
        buffers = RestorationBuffers(self._device, self._model.problem, real_bytes)
        buffers.start(slots)
        if self._coupled is not None:
            self._coupled.use(self._device, self._fit, buffers.real)
        self._buffers = buffers

    def _release(self) -> None:
        self._device.close()
        del self._buffers, self._model, self._coupled, self._source, self._answer, self._repair
        del self._fit

    def _batch_size(self, tol: float) -> int:
        usual = growing_batch(self._done, self._shortest, LONGEST_BATCH)
        if not (isinstance(self._steps, AcceleratedSteps) and self._done and tol):
            return usual
        # Under these steps the gap falls no faster than the cube of the iterations.
        needed = self._done * (min(self._residual / tol, 27) ** (1 / 3) - 1)
        return min(max(math.ceil(1.15 * needed), usual // 2), LONGEST_BATCH)

    def _short_of_digits(self) -> bool:
        if not (self._may_widen and self._done) or self._buffers.real.itemsize == 8:
            return False
        left = self._residual * self._energy
        return left < self._noise() or self._residual < 2e-5 or self._stall.stalled

    def _noise(self) -> float:
        """Return the energy that rounding the image to float32 can cause."""
        return rounding.error(1.0, math.prod(self._source.shape), np.float32) + self._fit_noise

    def _advance(self, iterations: int, tol: float) -> None:
        if self._short_of_digits():
            self._may_widen = can_widen(self._device, 2 * self._state_bytes)
            if self._may_widen:
                self._load(8, self._buffers.slots())
        if self._coupled is None:
            self._buffers.step(self._steps.next(iterations))
        else:
            steps = self._steps.next(iterations * self._coupled.steps_per_iteration)
            for some in steps.reshape(iterations, -1, steps.shape[1]):
                some[-1, -1] = 1
                self._coupled.iterate(self._buffers, some)
        self._done += iterations
        self._evaluate()
        self._stall.observe(iterations, self._residual)

    def _image(self, slots: Array) -> Array:
        return clipped(slots[0].astype(np.float64), self._model.limits if self._coupled else None)

    def _evaluate(self) -> None:
        sums, slots, fit = self._buffers.certify(), self._buffers.slots(), self._fit
        image, energy, broken = self._image(slots), sums.term + sums.fit, 0.0
        self._steps.observe(self._done, slots)
        if self._coupled is None:
            self._bound = max(self._bound, self._pointwise_bound(sums))
        else:
            measured = self._source.forward(image)
            energy += fit.energy(measured)
            broken = fit.broken_share(measured) if self._constrained else 0.0
            if not self._repairs_late:
                self._raise_bound(sums)
        if energy < self._energy or self._constrained or not self._done:
            self._answer, self._energy = image, energy
        residual = 1.0 if self._constrained else self._gap()
        estimates = (
            self._coupled or self._second_order or self._model.problem.coupling == "spectral"
        )
        if estimates and energy < math.inf:
            self._progress.observe(self._done, energy)
            if self._negligible():
                residual = 0.0
            else:
                slack = self._slack(sums, energy)
                residual = min(residual, self._progress.estimate(self._energy, slack))
        self._residual = max(residual, 10 * broken)

    def _slack(self, sums: RestorationSums, energy: float) -> float:
        """Return the energy that may be left to gain, even if it has stopped changing."""
        slack = sums.slack
        if isinstance(self._coupled, SplitFit):  # its energy can rise, and the top is no plateau
            slack += self._coupled.slack() + energy - self._energy
        if self._coupled and self._may_widen and self._buffers.real.itemsize == 4:
            slack += self._noise() / 2  # float32 may have frozen the image
        return slack

    def _raise_bound(self, sums: RestorationSums | None = None) -> None:
        """Repair the duals. Any duals will do, even those of an interrupted step."""
        if self._done == self._repaired_at:
            return
        slots, coupled = on_host(self._buffers.slots()), self._coupled
        self._repair = repair = self._repair or OperatorBound(self._source, self._model)
        image = self._image(slots)
        dual = coupled.dual(image) if coupled else None
        if self._second_order:
            bound = repair.second_order(image, dual, slots)
        else:
            assert dual is not None
            sums = sums or self._buffers.certify()
            bound = repair.first_order(image, dual, self._buffers.divergence(), sums)
        self._bound, self._repaired_at = max(self._bound, bound), self._done

    def _conclude(self) -> None:
        if self._repairs_late:
            self._raise_bound()

    def _concludes_for_callback(self) -> bool:
        return self._done >= 2 * self._repaired_at

    def _pointwise_bound(self, sums: RestorationSums) -> float:
        additions = self._source.shape[3] + 8 * self._source.shape[0] + 64
        error = rounding.error(sums.size + sums.conjugate, additions)
        return rounding.feasible_bound(sums.bound - sums.conjugate - error, sums.overshoot)

    def _negligible(self) -> bool:
        return self._energy <= self._model.negligible_energy

    def _gap(self) -> float:
        return relative_gap(self._energy, self._bound, self._model.negligible_energy)

    def _figures(self) -> Figures:
        unit, gap = self._model.energy_unit, None if self._constrained else self._gap()
        return Figures(unit * self._energy, unit * self._bound, gap, None, None, self._residual)

    def _solution(self) -> NDArray[np.float64]:
        return self._source.solution_of(self._model.planes_for_user(self._answer))
