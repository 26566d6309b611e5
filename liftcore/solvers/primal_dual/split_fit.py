"""A fit through any operator, by the alternating direction method of multipliers (ADMM).

An image x is tied to two copies: z = K x carries the fit, and u = x the regulariser and the bounds.
An iteration applies the operator once each way, which costs far more than a step of PDHG. So it
takes several of those steps on u, and preconditions x by the operator's spectrum. See Ryu, Ko and
Won, "Splitting with Near-Circulant Linear Systems" (2020).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from liftcore.core.pdhg_steps import EPOCH_GROWTH, towards, ways_moved
from liftcore.operators.base import Array, Spectrum, largest_gain
from liftcore.operators.measurement import Measurement
from liftcore.runtime.arrays import fft_for, numbers
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.primal_dual.buffers import RestorationBuffers
from liftcore.solvers.primal_dual.data_fit import DataFit
from liftcore.solvers.primal_dual.model import ConvexModel

POWER_ITERATIONS = 15

# These were measured on deblurring, tomography and MRI. The last step on u is inexact, and more
# relaxation can then diverge.
RELAXATION, FIRST_PENALTY, FIT_BIAS, IMAGE_BIAS = 1.5, 0.3, 0.5, 1.5
SETTLED_GROWTH = 1.5  # of a penalty in one epoch


class SplitFit:
    """The multipliers are kept divided by their penalties."""

    shortest_batch = 5

    def __init__(self, source: Measurement, model: ConvexModel) -> None:
        assert source.operator is not None
        self._source, self._model = source, model
        # A step on a volume does not stay in the cache.
        self.steps_per_iteration = 10 if len(model.problem.weights) == 2 else 5
        self._row_shares: Any = 1.0  # of the fit's penalty
        self._spectrum = source.operator._spectrum() or self._flat_spectrum()
        self._x = self._u = model.start
        self._z = source.forward(model.start.astype(np.float32))
        self._z_multiplier, self._u_multiplier = np.zeros_like(self._z), np.zeros(source.shape)
        self._z_penalty = self._u_penalty = 0.0
        self._unweighted = not any(weight.any() for weight in model.problem.weights)
        self._rebalanced = False
        self._done, self._epoch_end = 0, 2
        self._marks: list[Array] = []
        self._response: Array | None = None

    def _flat_spectrum(self) -> Spectrum:
        """The rows of a user's matrix may differ widely in gain, and the strongest would then set
        the step for all. A row's penalty follows a Poisson fit's curvature, which is 1 / gain."""
        source = self._source
        if self._model.fit.kind == "poisson":
            gains = np.abs(source.forward(np.ones(source.shape)))
            shares = 1 / np.where(gains > 1e-9 * gains.max(), gains, gains.max() or 1)
            self._row_shares = shares / np.median(shares)

        def normal(image: Array) -> Array:
            return source.adjoint(self._shared(source.forward(image)))

        start = np.random.default_rng(0).random(source.shape)
        return Spectrum(np.array(largest_gain(normal, start, POWER_ITERATIONS)), "any")

    def use(self, device: Device, fit: DataFit, real: np.dtype[np.floating]) -> None:
        self._fit = fit = fit.in_precision(real)
        self._x, self._u, self._u_multiplier = (
            device.placed(array).astype(real) for array in (self._x, self._u, self._u_multiplier)
        )
        self._z, self._z_multiplier = (
            device.placed(array).astype(fit.data.dtype) for array in (self._z, self._z_multiplier)
        )
        self._measured = self._source.forward(self._x)
        if not isinstance(self._row_shares, float):
            self._row_shares = device.placed(self._row_shares).astype(real)
        gains, _, response = self._spectrum
        self._gains, self._largest_gain = device.resident(gains).astype(real), float(gains.max())
        if response is not None:
            self._response = device.resident(response).astype(np.result_type(real, 1j))

    def _shared(self, values: Array) -> Array:
        return values if isinstance(self._row_shares, float) else values * self._row_shares

    def _move_image(self) -> None:
        """Lower the two penalties, by a step that the spectrum says is safe."""
        fft = fft_for(self._x)
        source, ratio = self._source, self._u_penalty / self._z_penalty
        misfit = self._z - self._z_multiplier - self._measured
        apart = ratio * (self._u - self._u_multiplier - self._x)
        if self._response is not None:
            axes = range(-len(source.grid), 0)
            waves = fft.rfftn(misfit, axes=axes) * self._response.conj()
            waves += fft.rfftn(source.image_of(apart), axes=axes)
            waves *= 1 / (self._gains + ratio)
            self._x += source.planes_of(fft.irfftn(waves, source.grid, axes))
            self._measured += fft.irfftn(
                waves * self._response, source.grid, axes, overwrite_x=True
            )
            return
        apart += source.adjoint(self._shared(misfit))
        if self._spectrum.basis == "cosines":
            axes = range(-self._gains.ndim, 0)
            cosines = fft.dctn(source.image_of(apart), axes=axes, overwrite_x=True)
            cosines *= 1 / (self._gains + ratio)
            self._x += source.planes_of(fft.idctn(cosines, axes=axes, overwrite_x=True))
        else:
            self._x += apart * (1 / (self._gains + ratio))
        self._measured = source.forward(self._x)

    def iterate(self, buffers: RestorationBuffers, steps: Array) -> None:
        if not self._done:
            self._u_penalty = FIRST_PENALTY / steps.item(0)
            strongest = FIRST_PENALTY * float(self._model.fit.confidence.max())
            self._z_penalty = strongest or self._u_penalty / self._largest_gain
        self._move_image()
        wanted = self._z + self._z_multiplier + RELAXATION * (self._measured - self._z)
        self._z = self._fit.data + self._fit.nearest(
            wanted, 1 / (self._z_penalty * self._row_shares)
        )
        self._z_multiplier = wanted - self._z
        wanted = self._u + self._u_multiplier + RELAXATION * (self._x - self._u)
        if self._unweighted:  # nothing holds the image back, so one long step reaches the target
            steps = np.array([[1e15 / self._u_penalty, 0, 0, 0, 1, 1]])
        self._u = buffers.step_towards(wanted, self._u_penalty, steps).copy()
        self._u_multiplier = wanted - self._u
        self._done += 1
        if self._done >= self._epoch_end:
            self._epoch_end = max(self._done + 2, round(EPOCH_GROWTH * self._done))
            self._balance()

    def _weighted(self) -> Array:
        """Return the image in the norm of the spectrum."""
        if self._response is not None:
            return self._z
        if self._spectrum.basis != "cosines":
            return np.sqrt(self._gains) * self._x
        image, axes = self._source.image_of(self._x), range(-self._gains.ndim, 0)
        return np.sqrt(self._gains) * fft_for(image).dctn(image, axes=axes, norm="ortho")

    def _balance(self) -> None:
        """Move each penalty towards how far its multiplier has moved, over its variable's way."""
        duals = self._z_penalty * self._z_multiplier, self._u_penalty * self._u_multiplier
        scaled = duals[0] * self._row_shares**0.5
        marks, before = [self._weighted(), self._u, scaled, duals[1]], self._marks
        self._marks = marks
        if not before:
            self._origins = marks
            return
        z, u, z_dual, u_dual = ways_moved(list(zip(marks, before, self._origins, strict=True)))
        penalties = np.array([self._z_penalty, self._u_penalty])
        if z and z_dual:
            self._z_penalty = towards(self._z_penalty, FIT_BIAS * z_dual / z, 1e-12, 1e30)
        if self._unweighted and self._model.limits is None:  # only the fit is left to solve
            least = 1e-9 * self._z_penalty * self._largest_gain
            self._u_penalty = max(self._u_penalty / 10, least)
        elif u and u_dual:
            self._u_penalty = towards(self._u_penalty, IMAGE_BIAS * u_dual / u, 1e-12, 1e12)
        growth = np.array([self._z_penalty, self._u_penalty]) / penalties
        self._rebalanced = bool(growth.max() > SETTLED_GROWTH)
        self._z_multiplier = duals[0] / self._z_penalty
        self._u_multiplier = duals[1] / self._u_penalty

    def slack(self) -> float:
        """Return the energy that the copies' disagreement may still hide.

        The image can rest for a while as the multipliers build up, so its energy alone misleads.
        """
        if self._rebalanced:
            return math.inf
        sides = (
            (self._z_penalty * self._row_shares, self._z_multiplier, self._measured - self._z),
            (self._u_penalty, self._u_multiplier, self._x - self._u),
        )
        hidden = [
            abs(np.vdot(multiplier, pull := penalty * apart)) + np.vdot(apart, pull).real
            for penalty, multiplier, apart in sides
        ]
        return sum(numbers(hidden))

    def dual(self, image: Array) -> Array:
        """Return the fit's dual, on the host."""
        return self._z_penalty * on_host(self._shared(self._z_multiplier))
