"""TV^q restoration by a regularised Newton method on a Huber smoothing."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, devices
from liftcore.core.grid_inputs import ChannelAxis
from liftcore.core.self_test import Trial
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.solvers.nonconvex import self_test
from liftcore.solvers.nonconvex.reweighted import LINEAR_REDUCTION, Point, Reweighted, exponent

LINEAR_ITERATIONS = 100

HOST_PLANES = 33  # see reweighted.memory_need

# Armijo's rule: the share of the promised decrease that a step must give.
SUFFICIENT_DECREASE, MOST_HALVINGS = 0.1, 40


class Linearised(NamedTuple):
    """One term at its present values x. Its Hessian is lag * I - (left x' + x left')."""

    values: Array
    axes: tuple[int, ...]  # that a size is taken over
    lag: Array
    left: Array

    @classmethod
    def at(
        cls, values: Array, dual: Array, axes: tuple[int, ...], q: float, smoothing: float
    ) -> Linearised:
        """Cutting the dual to its feasible length keeps the Hessian from being indefinite."""
        size = np.sqrt(np.sum(values * values, axes))
        clipped = np.maximum(size, smoothing)
        lag = clipped ** (q - 2)
        length = np.maximum(np.sqrt(np.sum(dual * dual, axes)) / (lag * clipped), 1)
        # The paper's r, at the largest value that it proves safe.
        share = min(2 - q, 1) * (size > smoothing) / (2 * clipped**2 * length)
        return cls(values, axes, lag, share * dual)

    def times(self, change: Array) -> Array:
        along_values, along_left = (np.sum(a * change, self.axes) for a in (self.values, self.left))
        return self.lag * change - self.left * along_values - self.values * along_left

    def next_dual(self, change: Array) -> Array:
        along_values = np.sum(self.values * change, self.axes)
        return self.lag * (self.values + change) - 2 * self.left * along_values


class SmoothingNewton(Reweighted):
    """Minimise ``weight / q * sum |grad u|**q + |K u - data|**2 / 2``.

    With q below 1 the energy is not convex: the answer is a stationary point, and may not be the
    best one. There is no bound, for any q. docs/theory/nonconvex.md has the details.

    Parameters
    ----------
    data, operator, confidence, initial, shape, channel_axis, spacing, device, threads
        As for `PrimalDual`.
    weight
        A number, or one for each pixel.
    q
        Above 0, and at most 2.
    wavelet_weight, wavelet
        Adds ``wavelet_weight / q * sum |W u|**q``, for `operators.Wavelet` of that name.
    quadratic_weight
        Adds ``quadratic_weight / 2 * sum |grad u|**2``: the paper's mu.
    smoothing
        Below this size, each power is replaced by the parabola that touches it there. By default it
        narrows as the solve goes on, and `energy` is that without it.

    References
    ----------
    Hintermüller and Wu, "A Smoothing Descent Method for Nonconvex TV^q-Models" (2014).

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.SmoothingNewton(noisy, 0.05).solve()
    >>> print(np.std(result.solution - image) < 0.05)
    True
    """

    _host_planes = HOST_PLANES

    @devices.within_threads
    def __init__(
        self,
        data: ArrayLike,
        weight: ArrayLike,
        operator: Any = None,
        *,
        q: float = 0.75,
        wavelet_weight: float = 0.0,
        wavelet: str = "db4",
        quadratic_weight: float = 0.0,
        smoothing: float | None = None,
        confidence: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        shape: tuple[int, ...] | None = None,
        channel_axis: ChannelAxis = "auto",
        spacing: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        self._q, self._quadratic = (
            exponent("q", q),
            checks.weight("quadratic_weight", quadratic_weight),
        )
        source = Measurement(data, operator, shape, channel_axis, spacing)
        terms = weight, (wavelet_weight, wavelet), confidence
        trial = Trial(SmoothingNewton, self_test.problem, ("q", source.operator_kind))
        super().__init__(source, *terms, smoothing, initial, (device, threads), trial, started)
        self._duals = np.zeros_like(self._point.rises), np.zeros_like(self._point.details)

    def _widths(self, smoothing: float) -> tuple[float, float]:
        return smoothing / (1 if self._fixed else min(self._source.spacing)), smoothing

    def _energy_at(self, point: Point, smoothing: float) -> float:
        (rises, misfit, details), q = point.squares(), self._q
        energy = np.sum(self._trust * misfit) / 2 + self._quadratic * rises.sum() / 2
        weights: tuple[Any, ...] = self._weight, self._wavelet_weight
        for weight, squares, width in zip(
            weights, (rises, details), self._widths(smoothing), strict=True
        ):
            values = np.maximum(squares, width**2) ** (q / 2) / q
            if width:
                values -= width ** (q - 2) / 2 * np.maximum(width**2 - squares, 0)
            energy += np.sum((weight) * values)
        return float(energy)

    def _improved(self) -> tuple[Point, float]:
        point, widths = self._point, self._widths(self._smoothing)
        rises = Linearised.at(point.rises, self._duals[0], (0, 1), self._q, widths[0])
        details = Linearised.at(point.details, self._duals[1], (0,), self._q, widths[1])
        stiffness, trust = self._weight * rises.lag + self._quadratic, self._trust
        detail = self._wavelet_weight * details.lag
        system = self._system(
            stiffness,
            trust,
            lambda d: self._wavelet_weight * details.times(d),
            detail.mean(),
        )._replace(left=self._weight * rises.left, right=point.rises)
        descent = self._descent(point, (stiffness, trust, detail))
        change = self._linear.solve(system, descent, LINEAR_ITERATIONS, LINEAR_REDUCTION)

        full, promised = self._point_at(point.image + change), float(np.vdot(descent, change))
        for share in 0.5 ** np.arange(MOST_HALVINGS):
            stepped = full if share == 1 else point.towards(full, share)
            energy = self._energy_at(stepped, self._smoothing)
            if energy <= self._smoothed - SUFFICIENT_DECREASE * share * max(promised, 0):
                aims = (
                    rises.next_dual(full.rises - point.rises),
                    details.next_dual(full.details - point.details),
                )
                first, second = (
                    d + share * (aim - d) for d, aim in zip(self._duals, aims, strict=True)
                )
                self._duals = first, second
                return stepped, energy
        return point, self._smoothed  # rounding hides any decrease
