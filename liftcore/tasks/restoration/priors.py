"""The regularisers that the restoration tasks offer by name, and what their answers share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import Solver
from liftcore.core.regularizers import TGV, TV, Huber
from liftcore.core.result import Result
from liftcore.operators.base import Operator
from liftcore.operators.measurement import Sizes
from liftcore.runtime import machine
from liftcore.solvers import mean_curvature, primal_dual
from liftcore.solvers.mean_curvature.solver import MeanCurvature
from liftcore.solvers.nonconvex import half_quadratic, reweighted, smoothing_newton
from liftcore.solvers.nonconvex.half_quadratic import HalfQuadratic
from liftcore.solvers.nonconvex.smoothing_newton import SmoothingNewton
from liftcore.solvers.primal_dual.solver import PrimalDual
from liftcore.tasks import fields

CONVEX_MODELS = ("tv", "huber", "tgv")
MODELS = (*CONVEX_MODELS, "tvq")
DENOISING_MODELS = (*MODELS, "curvature")

FITS = {"quadratic": "l2", "linear": "l1"}

EXPONENT = 0.75  # of "tvq"
SECOND = 3.0  # less blurs the edges of photographs, and more makes terraces
CURVATURE_WEIGHT = 2.5  # in variances of the noise: with less, its peaks survive
HUBER_KNEE = 0.02  # of the image's range


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoreResult(Result):
    """A Result in the input's own scale. `weight` is the one that was used, given or not."""

    weight: float


class Prior(NamedTuple):
    model: str
    weight: float
    span: float  # the range of the image's values
    second: float = SECOND  # TGV's second weight, over its first
    coupling: str = "l2"

    def solver(self, data: Any, operator: Any = None, **options: Any) -> Solver:
        """`options` are PrimalDual's."""
        if self.model == "tvq":
            if options.pop("fit", "l2") == "l1":
                return HalfQuadratic(data, self.weight, operator, p=EXPONENT, q=1, **options)
            return SmoothingNewton(data, self.weight, operator, q=EXPONENT, **options)
        if self.model == "curvature":
            kept = {name: options[name] for name in options.keys() - {"fit", "initial"}}
            return MeanCurvature(data, self.weight, **kept)
        term: TV | Huber | TGV = TV(self.weight, coupling=self.coupling)
        if self.model == "huber":
            term = Huber(self.weight, HUBER_KNEE * self.span, coupling=self.coupling)
        elif self.model == "tgv":
            term = TGV(self.weight, self.second * self.weight)
        return PrimalDual(data, term, operator, **options)


def solver_bytes(model: str, sizes: Sizes, fit: str = "l2", has_margin: bool = False) -> int:
    """Return the peak of `Prior.solver` on the CPU."""
    if model == "tvq":
        planes = half_quadratic.HOST_PLANES if fit == "l1" else smoothing_newton.HOST_PLANES
        return reweighted.memory_need(sizes, planes).peak
    if model == "curvature":
        return mean_curvature.memory_need(sizes.shape).peak
    return primal_dual.memory_need(sizes, model == "tgv", has_margin).peak


def usual_weight(model: str, for_tv: float, channels: float, size: float) -> float:
    """Turn one channel's weight for TV into the model's. `size` is a difference that both are to
    treat alike."""
    if model == "curvature":
        return CURVATURE_WEIGHT * size**2 if for_tv else 0.0
    joined = for_tv * channels**0.4
    return float(0.85 * joined * size ** (1 - EXPONENT) if model == "tvq" else joined)


def given_weight(weight: object) -> float | None:
    return None if weight is None else checks.weight("weight", weight)


class Picture:
    """A task's image. Once it is loaded, `values` is float64 (grid, channel), and may hold NaN."""

    def __init__(self, image: object, channel_axis: object) -> None:
        self.view, self.axis = fields.channels_last("image", image, channel_axis)
        self.grid, self.channels = self.view.shape[:-1], self.view.shape[-1]

    def sizes(self, operator: Operator | None = None) -> Sizes:
        return Sizes.of(self.channels, self.grid, operator, grid_inputs.seems_holed(self.view))

    def require_memory(self, doing: str, further_bytes: int) -> None:
        what = f"{doing} shape {self.as_given(self.view).shape}"
        machine.require_memory(8 * self.view.size + further_bytes, what, "crop the image")

    def load(self, unknown: object = None) -> None:
        self.values = self.view.astype(np.float64)
        if unknown is not None:
            hidden = checks.finite_array("mask", unknown) != 0
            if hidden.shape not in (self.grid, self.as_given(self.view).shape):
                raise ValueError(
                    f"mask must have the image's shape {self.grid}, got {hidden.shape}"
                )
            if hidden.all():
                raise ValueError("mask must be false somewhere, for something to fill in from")
            whole = hidden.shape != self.grid and self.axis is not None
            self.values[np.moveaxis(hidden, self.axis or 0, -1) if whole else hidden] = np.nan
        checks.known_values("image", self.as_given(self.values), self.axis)
        self.planes = list(np.moveaxis(self.values, -1, 0))

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put the channels back where they were."""
        return values[..., 0] if self.axis is None else np.moveaxis(values, -1, self.axis)

    def shown(self, result: Result) -> dict[str, Any]:
        return {"solution": self.as_given(result.solution)}

    def span(self) -> float:
        return float(np.nanmax(self.values) - np.nanmin(self.values)) or 1.0

    def filled(self) -> NDArray[np.float64]:
        """A start: each missing value takes the nearest known one."""
        return np.stack([fields.nearest_known(p, ~np.isnan(p)) for p in self.planes], -1)
