"""The host's half of a primal-dual step: a fit through an operator, and its bound."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from liftcore.core.differences import Differences
from liftcore.core.dual_bounds import feasible_bound
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.solvers.primal_dual.buffers import RestorationSums
from liftcore.solvers.primal_dual.model import ConvexModel, DataFit

POWER_ITERATIONS = 15


def _in_precision(array: Array | None, real: np.dtype[np.floating]) -> Array | None:
    if array is None:
        return None
    return array.astype(np.result_type(real, np.complex64) if np.iscomplexobj(array) else real)


def _squared_norm(source: Measurement) -> float:
    """Return a little more than the operator's: power iteration comes from below."""
    image, gain = np.random.default_rng(0).random(source.shape), 0.0
    for _ in range(POWER_ITERATIONS):
        image = source.normal(image / np.linalg.norm(image))
        if not (gain := float(np.linalg.norm(image))):
            return 1.0
    return 1.1 * gain


class OperatorFit:
    """Takes the fit's own proximal step if the operator allows, and else gives the fit a dual."""

    def __init__(self, source: Measurement, model: ConvexModel) -> None:
        assert source.operator is not None
        self._source, self._model, fit = source, model, model.fit
        self._row_gain, self._solve = None, None
        self._exact = fit.margin is not None and not fit.margin.any()
        if model.limits is None:
            self._row_gain = source.operator._row_gain
            plain = fit.squares and fit.margin is None and fit.confidence.size == 1
            if self._row_gain is None and (self._exact or (plain and fit.confidence.all())):
                self._solve = source.operator._normal_solve()
        self.has_dual = self._row_gain is None and self._solve is None
        self.gain = _squared_norm(source) if self.has_dual else 0.0
        self.dual = np.zeros_like(fit.data)
        self._measured = source.forward(model.start)
        self._pull = np.zeros(source.shape)

    def use(self, real: np.dtype[np.floating]) -> None:
        fit, limits = self._model.fit, self._model.limits
        self._fit = DataFit(fit.squares, *(_in_precision(array, real) for array in fit[1:]))  # type: ignore[arg-type]
        self._limits = limits and [end.clip(-1e35, 1e35).astype(real) for end in limits]
        arrays = self.dual, self._measured, self._source.adjoint(fit.data)
        self.dual, self._measured, self._back = (_in_precision(array, real) for array in arrays)  # type: ignore[assignment]

    def _solved(self, planes: Array, shift: float) -> Array:
        assert self._solve is not None
        return self._source.planes_of(self._solve(self._source.image_of(planes), shift))

    def step(self, image: Array, size: float, dual_size: float, relaxation: float) -> None:
        """Change the proposed image in place."""
        source, fit = self._source, self._fit
        if self._solve is not None:
            shift = 0.0 if self._exact else 1 / (size * fit.confidence.item())
            change = self._solved(source.normal(image) - self._back, shift)
            image -= change
            self._pull = change / size
        elif self._row_gain is not None:
            measured, length = source.forward(image), size * self._row_gain
            self.dual = (measured - fit.data - fit.nearest(measured, length)) / length
            image -= size * source.adjoint(self.dual)
        else:
            image -= size * source.adjoint(self.dual)
            if self._limits:
                np.clip(image, *self._limits, out=image)
            measured = source.forward(image)
            change = measured - self._measured
            ahead = measured + change + self.dual / dual_size
            stepped = dual_size * (ahead - fit.data - fit.nearest(ahead, 1 / dual_size))
            self.dual = self.dual + relaxation * (stepped - self.dual)
            self._measured = self._measured + relaxation * change

    def assess(self, image: Array) -> tuple[float, float]:
        """Return the fit's energy, and how far the margin is broken, as a share of the data."""
        fit, self._latest = self._model.fit, self._source.forward(image)
        if fit.margin is None:
            return fit.energy(self._latest), 0.0
        beyond = np.maximum(np.abs(self._latest - fit.data) - fit.margin, 0)
        broken = float(np.linalg.norm(beyond) / (np.linalg.norm(fit.data) or 1))
        return fit.energy(self._latest), broken

    def _proving_dual(self) -> Array:
        fit = self._model.fit
        if self._solve is None:
            return np.asarray(self.dual.astype(fit.data.dtype) * self._counts())
        if self._exact:
            return self._source.forward(self._solved(self._pull.astype(np.float64), 0))
        return np.asarray(fit.confidence * (self._latest - fit.data))

    def _counts(self) -> Array:
        fit = self._model.fit
        return np.asarray((fit.confidence > 0) | (fit.margin is not None and fit.margin < np.inf))

    def bound(self, image: Array, divergence: Array, sums: RestorationSums) -> float:
        """For TV and Huber, after `assess`. A dual point needs K' dual = div p exactly, for the
        regulariser's dual p.

        So the fit's dual is shifted until both sides have one mean, p gets the gradient that
        makes up the rest, and both are then scaled back into their limits.
        """
        source, problem = self._source, self._model.problem
        lightest = min(float(weight.min()) for weight in problem.weights)
        if not lightest > 0:
            return 0.0
        dual, held, support = self._proving_dual(), np.zeros(source.shape), 0.0
        pull = source.adjoint(dual)
        if self._model.limits is not None:
            # A limit that is met takes up the force that points out of it.
            force = pull - divergence
            for end, way in zip(self._model.limits, (1, -1), strict=True):
                met = (way * (image - end) <= 1e-6) & (way * force > 0)
                held[met] = force[met]
                support += float(np.sum(force * np.where(met, end, 0)))
        plain = np.ones((1, *source.grid), image.dtype)
        assert source.operator is not None
        level = source.operator._forward(plain) * self._counts()
        lacking = source.image_of(held - pull).reshape(len(dual), -1).sum(1)
        sizes = np.sum(np.abs(level.reshape(len(level), -1)) ** 2, 1)
        share = lacking / np.maximum(sizes, 1e-12 * plain.size)
        dual = dual + share.reshape(-1, *[1] * (dual.ndim - 1)) * level

        pull = source.adjoint(dual)
        rest = pull - held - divergence
        differences = Differences(problem.inverse_spacing)
        added = differences.gradient(_inverse_laplacian(rest, problem.inverse_spacing))
        left = np.abs(rest + differences.transposed(added)).sum()
        groups = {"max": len(image), "spectral": len(problem.weights)}.get(problem.coupling, 1)
        longer = np.sqrt(groups * np.einsum("ca...,ca...->...", added, added))
        conjugate, overshoot = self._model.fit.conjugate(dual)
        overshoot = max(overshoot, sums.overshoot + float(longer.max()) / lightest)
        terms = (len(image) if problem.coupling == "l1" else 1) * (1 if problem.isotropic else 3)
        softer = problem.epsilon * np.sum(
            longer * math.sqrt(terms) * (1 + overshoot) + longer**2 / lightest
        )
        # What rounding left, also inside the operator, against images far larger than this one.
        slip = abs(float(np.vdot(dual, self._latest).real) - float(np.vdot(pull, image)))
        allowance = 100 * (left * max(float(np.abs(image).max()), 1) + slip) + 1e-13 * abs(
            conjugate
        )
        value = float(support - conjugate - sums.conjugate - softer - allowance)
        return feasible_bound(value, overshoot)


def _inverse_laplacian(planes: Array, inverse_spacing: Sequence[float]) -> Array:
    """Solve div grad u = planes less their means."""
    from scipy import fft

    gains = Differences(inverse_spacing).spectrum(planes.shape[1:])
    gains.flat[0] = np.inf
    axes = [axis for axis in (1, 2, 3) if planes.shape[axis] > 1] or [3]
    return np.asarray(fft.idctn(fft.dctn(planes, axes=axes) / -gains, axes=axes))
