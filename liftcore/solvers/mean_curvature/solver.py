"""Denoising that keeps corners and contrast: the image's graph is to have little mean curvature."""

from __future__ import annotations

import math
import time

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, devices
from liftcore.core.grid_inputs import ChannelAxis
from liftcore.core.loop import Figures, Solver
from liftcore.core.memory import MemoryNeed
from liftcore.core.regularizers import TV
from liftcore.core.rows import ADVICE
from liftcore.core.self_test import Trial
from liftcore.operators.measurement import Measurement
from liftcore.runtime.arrays import beside
from liftcore.solvers.mean_curvature import self_test
from liftcore.solvers.mean_curvature.buffers import CurvatureBuffers, curvature_bytes
from liftcore.solvers.primal_dual.solver import PrimalDual

METHODS = ("gauss-seidel", "fft")

# The default scale is sqrt(weight / this).
WEIGHT_IN_SCALES = 20

# Of the slopes, the curvature and the normals, in weights.
PENALTIES = 2.0, 5.0, 20.0

# The start is TV's answer, for this many times sqrt(weight), by the number of axes.
START_WEIGHTS = 1.2, 0.55, 0.35

BATCH = 25

# The residual is at least the energy's change over this many iterations.
DRIFT_SPAN = 5

# Of a value of the image: the data, the start with its differences, and the answer.
BYTES_PER_VALUE = {"gauss-seidel": 155, "fft": 190}
# The part of that which a GPU holds: the answer, and the transforms.
GPU_BYTES_PER_VALUE = {"gauss-seidel": 32, "fft": 100}


def memory_need(shape: tuple[int, ...], method: str = METHODS[0]) -> MemoryNeed:
    """`shape` is (channel, z, y, x)."""
    return MemoryNeed(curvature_bytes(shape), BYTES_PER_VALUE[method] * math.prod(shape))


class MeanCurvature(Solver):
    """Minimise ``sum(confidence * (u - data)**2 / 2 + weight * |curvature|)``.

    The curvature is ``div(grad u / sqrt(scale**2 + |grad u|**2))``. A straight edge has none,
    however high it is. The energy is not convex, and there is no bound. See
    docs/theory/curvature.md.

    Parameters
    ----------
    data
        An image of one to three axes. Channels are independent. NaN marks a missing value.
    weight
        In the square of the image's units: 2.5 times the noise's variance suits most images.
    scale
        The slope at which the graph counts as tilted by 45 degrees: steeper ones are edges. By
        default ``sqrt(weight / 20)``, for a spacing of 1.
    method
        How an iteration treats its linear systems: "gauss-seidel" takes one sweep, and "fft" solves
        them by cosine transforms.
    confidence, initial, channel_axis
        As for `PrimalDual`. The default start is the image denoised by TV.
    spacing, device, threads
        As for `Lifting`.

    References
    ----------
    Zhu, Tai and Chan, "A Fast Algorithm for a Mean Curvature Based Image Denoising Model Using
    Augmented Lagrangian Method" (2014).

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> noisy = np.random.default_rng(0).normal(image, 0.1)
    >>> result = lc.MeanCurvature(noisy, 0.025).solve()
    >>> print(np.std(result.solution - image) < 0.05)
    True
    """

    @devices.within_threads
    def __init__(
        self,
        data: ArrayLike,
        weight: float,
        *,
        scale: float | None = None,
        method: str = "gauss-seidel",
        confidence: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        channel_axis: ChannelAxis = "auto",
        spacing: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        weight = checks.weight("weight", weight)
        if scale is not None and not checks.weight("scale", scale):
            raise ValueError("scale must be above 0, got 0")
        checks.choice("method", method, METHODS)
        self._method, self._threads = method, devices.select_threads(threads)
        self._source = source = Measurement(data, None, None, channel_axis, spacing)
        self._values, need = math.prod(source.shape), memory_need(source.shape, method)
        trial = Trial(MeanCurvature, self_test.problem, (2 + (source.shape[1] > 1), method))
        on_gpu = need.on_device + GPU_BYTES_PER_VALUE[method] * self._values
        demand = devices.Demand(source.what, self._values, on_gpu, trial, core_seconds=5e-6)
        self._device = devices.open_device(
            device, self._threads, demand, need.peak - on_gpu, ADVICE
        )
        source.load(confidence)
        finest = source.layout.finest
        trust = np.broadcast_to(source.as_planes(source.confidence), source.shape)
        self._trust_unit = float(np.median(trust[trust > 0])) if trust.any() else 1.0
        weight /= finest * self._trust_unit
        unit = math.sqrt(weight / WEIGHT_IN_SCALES) if scale is None else scale * finest
        start = source.first_guess(initial)
        if initial is None and weight:
            start = self._smoothed(start, trust / self._trust_unit, weight)
        with devices.freed_on_error(self._device):
            self._load(start, trust / self._trust_unit, weight, unit)
        super().__init__(self._device.name, started)

    def _smoothed(
        self, guess: NDArray[np.float64], trust: NDArray[np.float64], weight: float
    ) -> NDArray[np.float64]:
        spacing = self._source.spacing
        term = TV(START_WEIGHTS[len(spacing) - 1] * math.sqrt(weight), coupling="l1")
        with PrimalDual(
            guess,
            term,
            confidence=None if np.all(trust == 1) else trust,
            channel_axis=0,
            spacing=[step / min(spacing) for step in (*spacing, *spacing, *spacing)][2::-1],
            device=self._device.name,
            threads=self._threads,
        ) as solver:
            return solver.solve(1e-2, max_iter=100).solution

    def _load(
        self, start: NDArray[np.float64], trust: NDArray[np.float64], weight: float, unit: float
    ) -> None:
        source = self._source
        data = source.as_planes(source.data)
        self._offset = np.median(start, (1, 2, 3), keepdims=True)
        span = float(np.abs(np.where(trust > 0, data, start) - self._offset).max())
        self._exact = None
        if not (weight and span and trust.any()):
            self._exact, unit, weight = np.where(trust > 0, data, start), span or 1.0, 0.0
        if not (span <= 1e7 * unit and 1e-150 < unit < 1e150 and weight < 1e9 * unit**2):
            raise ValueError(
                f"weight and scale must suit the data: a scale of {unit:g} a pixel is below 1e-7 "
                f"of its range {span:g} or 3e-5 of the weight's root, or beyond 1e150"
            )
        self._contrast = min(float(np.std(data, where=trust > 0) if weight else 1) / unit, 1)
        self._unit, self._weight = unit, weight / unit**2
        inverse_spacing = source.layout.inverse_spacing
        data, start = ((image - self._offset) / unit for image in (data, start))
        self._buffers = CurvatureBuffers(
            self._device, data * (trust > 0), trust, start, inverse_spacing
        )
        struct = self._buffers.struct
        struct.weight = self._weight
        size = max(self._weight, 0.1)
        struct.slope_penalty, struct.bend_penalty, struct.normal_penalty = (
            size * penalty for penalty in PENALTIES
        )
        self._energy, self._residual = 0.0, 0.0
        if self._exact is None:
            self._energy = self._latest = math.inf
            self._evaluate(0)

    def _release(self) -> None:
        self._device.close()
        del self._buffers, self._source, self._exact

    def _batch_size(self, tol: float) -> int:
        return BATCH

    def _advance(self, iterations: int, tol: float) -> None:
        if self._method == "fft":
            self._buffers.transform(iterations)
        else:
            self._buffers.sweep(iterations)
        self._evaluate(iterations)

    def _evaluate(self, iterations: int) -> None:
        sums = self._buffers.measure()
        before, self._latest = self._latest, sums.squares + self._weight * sums.curvature
        if self._latest <= self._energy:
            self._image, self._energy = self._buffers.measured_image(), self._latest
        self._residual = 1.0 if self._energy else 0.0
        if iterations and self._energy:
            movement = max(sums.violation, sums.movement / iterations) / self._values
            drift = abs(before - self._latest) / self._energy / iterations
            self._residual = min(max(movement / max(self._contrast, 1e-9), DRIFT_SPAN * drift), 1)

    def _figures(self) -> Figures:
        energy = self._trust_unit * self._unit**2 * self._energy
        return Figures(energy, None, None, None, None, self._residual)

    def _solution(self) -> NDArray[np.float64]:
        exact = self._exact
        return self._source.solution_of(
            self._unit * self._image + beside(self._image, self._offset) if exact is None else exact
        )
