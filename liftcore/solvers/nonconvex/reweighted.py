"""What HalfQuadratic and SmoothingNewton share: their terms, their linear systems and their end."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, devices
from liftcore.core.differences import Differences
from liftcore.core.loop import Figures, Solver
from liftcore.core.memory import MemoryNeed
from liftcore.core.result import Result, Status
from liftcore.core.self_test import Trial
from liftcore.operators import Wavelet
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement, Sizes
from liftcore.runtime.arrays import beside
from liftcore.solvers.nonconvex.conjugate_gradients import ConjugateGradients, System, plane_count

# Smoothings, as shares of the first image's range.
FIRST_SMOOTHING, LEAST_SMOOTHING = 0.05, 1e-10

# The smoothing halves once a step is this share of it, or after so many steps.
SETTLED_SHARE, LONGEST_STAGE = 0.02, 30

# The residual is the larger of the smoothing and the last step, times these.
SMOOTHING_FACTOR, STEP_FACTOR = 10, 100

# A linear solve ends when its residual has fallen to this share.
LINEAR_REDUCTION = 0.05


def _usual_range(values: Array) -> float:
    """Return the range, but for a few wild values, which would end the smoothing too early."""
    low, high = np.percentile(values, [1, 99])
    whole, floor = float(np.ptp(values)), max(1e-9 * float(np.abs(values).max()), 1e-100)
    return max(min(whole, 4 * float(high - low)) if high - low > floor else whole, floor)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedResult(Result):
    """A Result without a bound.

    Attributes
    ----------
    smoothing
        The width, in the image's units, over which the terms are rounded off by now.
    smoothed_energy
        The energy with that smoothing, which the method lowers at every iteration.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.SmoothingNewton(noisy, 0.05, smoothing=0.01).solve()
    >>> round(result.smoothing, 4), result.lower_bound
    (0.01, None)
    """

    smoothing: float
    smoothed_energy: float


class Point(NamedTuple):
    """An image, and what the terms measure of it. All are linear in it, but for the data."""

    image: Array
    rises: Array  # (channel, axis, z, y, x)
    misfit: Array
    details: Array  # wavelet coefficients, or none

    def towards(self, other: Point, share: float) -> Point:
        return Point(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))

    def squares(self) -> tuple[Array, Array, Array]:
        """Return the squared sizes of the rises, the misfit and the details. Channels share those
        of the first and the last."""
        return (
            np.einsum("ca...,ca...->...", self.rises, self.rises),
            (self.misfit * self.misfit.conj()).real,
            np.einsum("c...,c...->...", self.details, self.details),
        )


def exponent(name: str, value: object) -> float:
    if not 0 < checks.number(name, value) <= 2:
        raise ValueError(f"{name} must be above 0 and at most 2, got {value}")
    return checks.number(name, value)


def memory_need(sizes: Sizes, host_planes: int) -> MemoryNeed:
    """`host_planes` are the arrays of the image's size that a step holds at its peak."""
    channels, pixels = sizes.shape[0], math.prod(sizes.shape[1:])
    on_host = 8 * sizes.values * host_planes + sizes.operator_bytes // 3 + sizes.data_bytes
    return MemoryNeed(8 * pixels * plane_count(channels, sizes.axes), on_host)


class Reweighted(Solver[SmoothedResult]):
    """Lowers a smoothed energy by linear solves, and narrows the smoothing as it settles.

    An iteration is one linear solve.
    """

    _host_planes: int  # see memory_need

    def __init__(
        self,
        source: Measurement,
        weight: object,
        wavelet: tuple[object, str],
        confidence: object,
        smoothing: object,
        initial: object,
        place: tuple[str, int | None],
        trial: Trial,
        started: float,
    ) -> None:
        self._source, self._threads = source, devices.select_threads(place[1])
        weights = source.layout.plane("weight", weight)
        self._wavelet_weight = checks.weight("wavelet_weight", wavelet[0])
        self._fixed = smoothing is not None
        if self._fixed and not 1e-100 < checks.weight("smoothing", smoothing) < 1e100:
            raise ValueError(f"smoothing must be from 1e-100 to 1e100, got {smoothing}")
        self._wavelet = Wavelet(source.shape[1:], wavelet[1]) if self._wavelet_weight else None
        need = memory_need(source.sizes(None), self._host_planes)
        self._device = source.open_device(place[0], self._threads, need, trial)
        source.load(confidence)
        self._differences = Differences([1 / h for h in source.spacing])

        start = source.first_guess(initial)
        self._range = _usual_range(start if initial is None else source.first_guess(None))
        self._data_range = _usual_range(np.abs(source.data))
        self._smoothing = (
            checks.weight("smoothing", smoothing) if self._fixed else FIRST_SMOOTHING * self._range
        )
        self._change, self._stage_length = 1.0, 0
        self._energy: float | None = None  # found when it is asked for
        self._mean_gain = source.mean_gain()
        with devices.freed_on_error(device := self._device):
            self._weight, self._trust = device.resident(weights), device.resident(source.confidence)
            self._point = self._point_at(device.placed(start))
            self._smoothed = self._energy_at(self._point, self._smoothing)
            if not math.isfinite(self._smoothed):
                raise ValueError("data or weight are so large that the energy overflows float64")
            self._linear = ConjugateGradients(device, source.shape, self._differences)
        super().__init__(self._device.name, started)

    @abstractmethod
    def _energy_at(self, point: Point, smoothing: float) -> float:
        """It must not rise as `smoothing` falls, and be the true energy at 0."""

    @abstractmethod
    def _improved(self) -> tuple[Point, float]:
        """Return a point whose smoothed energy is no higher, and that energy."""

    def _point_at(self, image: Array) -> Point:
        details = np.zeros((0, 1)) if self._wavelet is None else self._wavelet._forward(image)
        misfit = self._source.forward(image) - beside(image, self._source.data)
        return Point(image, self._differences.gradient(image), misfit, details)

    def _descent(self, point: Point, weights: tuple[Array, Array, Array]) -> Array:
        """Return the negative gradient of the squares with these weights, halved."""
        stiffness, trust, detail = weights
        gradient = self._differences.transposed(stiffness * point.rises)
        gradient += self._source.adjoint(trust * point.misfit)
        if self._wavelet is not None:
            gradient += self._wavelet._adjoint(detail * point.details)
        return -gradient

    def _system(
        self, stiffness: Array, trust: Array, detail: Callable[[Array], Array], mean_detail: Any
    ) -> System:
        source, wavelet = self._source, self._wavelet
        stiffness = np.broadcast_to(self._device.placed(stiffness), source.shape[1:])
        pointwise = source.operator is None
        diagonal = source.as_planes(trust) if pointwise else trust.mean() * self._mean_gain
        if pointwise and wavelet is None:
            return System(stiffness, None, diagonal)

        def rest(image: Array) -> Array:
            if trust.size == 1 and not pointwise:
                product = trust.item() * source.normal(image)
            else:
                product = source.adjoint(trust * source.forward(image))
            if wavelet is not None:
                product = product + wavelet._adjoint(detail(wavelet._forward(image)))
            return product

        return System(stiffness, rest, np.reshape(diagonal, np.shape(diagonal) or 1) + mean_detail)

    def _batch_size(self, tol: float) -> int:
        return 1

    def _advance(self, iterations: int, tol: float) -> None:
        least = max(tol / SMOOTHING_FACTOR * (1 - 1e-9), LEAST_SMOOTHING) * self._range
        settled = (
            self._change < SETTLED_SHARE * self._smoothing / self._range
            or self._stage_length >= LONGEST_STAGE
        )
        if settled and not self._fixed and self._smoothing > least:
            smoothing = max(self._smoothing / 2, least)
            self._smoothing, self._smoothed = smoothing, self._energy_at(self._point, smoothing)
            self._stage_length = 0
        point, energy = self._improved()
        moved = math.sqrt(float(np.mean((point.image - self._point.image) ** 2)))
        self._point, self._smoothed, self._change = point, energy, moved / self._range
        self._stage_length += 1
        self._energy = None

    def _figures(self) -> Figures:
        if self._energy is None:
            self._energy = self._smoothed if self._fixed else self._energy_at(self._point, 0)
        blur = 0 if self._fixed else SMOOTHING_FACTOR * self._smoothing / self._range
        residual = min(max(blur, STEP_FACTOR * self._change), 1) if self._energy else 0.0
        return Figures(self._energy, None, None, None, None, residual)

    def _solution(self) -> NDArray[np.float64]:
        return self._source.solution_of(self._point.image)

    def _snapshot(self, status: Status) -> SmoothedResult:
        common = vars(super()._snapshot(status))
        return SmoothedResult(**common, smoothing=self._smoothing, smoothed_energy=self._smoothed)

    def _release(self) -> None:
        self._device.close()
        del self._linear, self._point, self._source, self._weight, self._trust
