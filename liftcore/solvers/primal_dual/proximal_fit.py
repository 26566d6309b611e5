"""The fit's half of a primal-dual step, for an operator that allows an exact proximal step."""

from __future__ import annotations

from functools import partial

import numpy as np

from liftcore.operators.base import Array, NormalSolve
from liftcore.operators.measurement import Measurement
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.primal_dual.buffers import RestorationBuffers
from liftcore.solvers.primal_dual.data_fit import DataFit
from liftcore.solvers.primal_dual.model import ConvexModel


class ProximalFit:
    """Either K K' is a multiple of the identity, or `solve` inverts K'K."""

    shortest_batch, steps_per_iteration = 20, 1

    def __init__(self, source: Measurement, model: ConvexModel, solve: NormalSolve | None) -> None:
        self._source, self._model, self._solve = source, model, solve
        self._dual, self._pull = np.zeros_like(model.fit.data), np.zeros(source.shape)
        self._fit, self._back = model.fit, source.adjoint(model.fit.data)
        self._step(model.start, 1e-30)  # meets the margin

    @classmethod
    def if_possible(cls, source: Measurement, model: ConvexModel) -> ProximalFit | None:
        assert source.operator is not None
        fit = model.fit
        if model.limits is not None:
            return None
        if source.operator._row_gain is not None:
            return cls(source, model, None)
        exact = fit.margin is not None and not fit.margin.any()
        plain = fit.kind == "l2" and fit.margin is None and fit.confidence.size == 1
        solvable = exact or (plain and fit.confidence.all())
        solve = source.operator._normal_solve() if solvable else None
        return None if solve is None else cls(source, model, solve)

    def use(self, device: Device, fit: DataFit, real: np.dtype[np.floating]) -> None:
        self._fit = fit.in_precision(real)
        self._back = self._source.adjoint(fit.data).astype(real)

    def _solved(self, planes: Array, shift: float) -> Array:
        assert self._solve is not None
        return self._source.planes_of(self._solve(self._source.image_of(planes), shift))

    def iterate(self, buffers: RestorationBuffers, steps: Array) -> None:
        buffers.step_through(steps[0], partial(self._step, size=steps.item(0)))

    def _step(self, image: Array, size: float) -> None:
        """Change the proposed image in place."""
        source, fit = self._source, self._fit
        if self._solve is not None:
            shift = 1 / (size * fit.confidence.item()) if fit.margin is None else 0.0
            change = self._solved(source.normal(image) - self._back, shift)
            image -= change
            self._pull = change / size
        else:
            assert source.operator is not None and source.operator._row_gain is not None
            measured, length = source.forward(image), size * source.operator._row_gain
            self._dual = (measured - fit.data - fit.nearest(measured, length)) / length
            image -= size * source.adjoint(self._dual)

    def dual(self, image: Array) -> Array:
        """Return the fit's dual, on the host."""
        fit = self._model.fit
        if self._solve is None:
            return on_host(self._dual)
        if fit.margin is not None:
            return self._source.forward(self._solved(on_host(self._pull).astype(np.float64), 0))
        return fit.confidence * (self._source.forward(image) - fit.data)
