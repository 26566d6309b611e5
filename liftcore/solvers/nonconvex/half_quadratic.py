"""lp-lq restoration by iteratively reweighted least squares."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import devices
from liftcore.core.grid_inputs import ChannelAxis
from liftcore.core.self_test import Trial
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.solvers.nonconvex import self_test
from liftcore.solvers.nonconvex.reweighted import LINEAR_REDUCTION, Point, Reweighted, exponent

# Many short solves with momentum get farther than a few exact ones.
LINEAR_ITERATIONS, MOMENTUM = 20, 0.9

HOST_PLANES = 18  # see reweighted.memory_need


class HalfQuadratic(Reweighted):
    """Minimise ``weight / p * sum |grad u|**p + 1 / q * sum |K u - data|**q``.

    With p or q below 1 the energy is not convex: the answer is a stationary point, and may not be
    the best one. There is no bound, for any p and q. docs/theory/nonconvex.md has the details.

    Parameters
    ----------
    data, operator, confidence, initial, shape, channel_axis, spacing, device, threads
        As for `PrimalDual`.
    weight
        A number, or one for each pixel.
    p, q
        The exponents of the regulariser and of the fit: above 0, and at most 2.
    wavelet_weight, wavelet
        Adds ``wavelet_weight / p * sum |W u|**p``, for `operators.Wavelet` of that name.
    smoothing
        Each ``|x|`` counts as ``sqrt(x**2 + smoothing**2)``. By default it narrows as the solve
        goes on, and `energy` is that without it.

    References
    ----------
    Chan and Liang, "Half-Quadratic Algorithm for lp-lq Problems with Applications to TV-l1 Image
    Restoration and Compressive Sensing" (2014).

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.HalfQuadratic(noisy, 0.05, p=0.5).solve()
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
        p: float = 1.0,
        q: float = 2.0,
        wavelet_weight: float = 0.0,
        wavelet: str = "db4",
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
        self._p, self._q = exponent("p", p), exponent("q", q)
        source = Measurement(data, operator, shape, channel_axis, spacing)
        terms = weight, (wavelet_weight, wavelet), confidence
        trial = Trial(HalfQuadratic, self_test.problem, ("p", source.operator_kind))
        super().__init__(source, *terms, smoothing, initial, (device, threads), trial, started)
        self._before, self._streak = self._point, 0

    def _terms(self, point: Point, smoothing: float) -> list[tuple[Any, Array, float]]:
        """Return the weight, the smoothed squares and the exponent of each."""
        # The terms have units of their own, which a narrowing smoothing follows.
        units = 1 / min(self._source.spacing), self._data_range / self._range, 1
        weights = self._weight, self._trust, self._wavelet_weight
        return [
            (weight, squares + (power < 2) * (smoothing * (1 if self._fixed else unit)) ** 2, power)
            for weight, squares, unit, power in zip(
                weights, point.squares(), units, (self._p, self._q, self._p), strict=True
            )
        ]

    def _energy_at(self, point: Point, smoothing: float) -> float:
        terms = self._terms(point, smoothing)
        return float(sum(np.sum(w * squares ** (power / 2)) / power for w, squares, power in terms))

    def _majorised(self, point: Point) -> tuple[Point, float]:
        """Lower the quadratic that touches the energy at `point`, and lies above it."""
        stiffness, trust, detail = (
            weight if power == 2 else weight * squares ** (power / 2 - 1)
            for weight, squares, power in self._terms(point, self._smoothing)
        )
        system = self._system(stiffness, trust, lambda d: detail * d, np.mean(detail))
        descent = self._descent(point, (stiffness, trust, detail))
        stepped = self._point_at(
            point.image + self._linear.solve(system, descent, LINEAR_ITERATIONS, LINEAR_REDUCTION)
        )
        return stepped, self._energy_at(stepped, self._smoothing)

    def _improved(self) -> tuple[Point, float]:
        """Momentum is tried first, and dropped if the energy would rise."""
        point, streak = self._point, self._streak
        momentum = min(streak / (streak + 2), MOMENTUM)
        stepped, energy = self._majorised(point.towards(self._before, -momentum))
        if momentum and not energy <= self._smoothed:
            (stepped, energy), streak = self._majorised(point), 0
        self._before, self._streak = point, streak + 1
        # Only rounding can have raised it now.
        return (stepped, energy) if energy <= self._smoothed else (point, self._smoothed)
