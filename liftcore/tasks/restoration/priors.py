"""The regularisers that the restoration tasks offer by name, and what their answers share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from liftcore.core import checks
from liftcore.core.loop import Solver
from liftcore.core.regularizers import TGV, TV, Huber
from liftcore.core.result import Result
from liftcore.operators.measurement import Sizes
from liftcore.solvers import mean_curvature, primal_dual
from liftcore.solvers.mean_curvature.solver import MeanCurvature
from liftcore.solvers.nonconvex import half_quadratic, reweighted, smoothing_newton
from liftcore.solvers.nonconvex.half_quadratic import HalfQuadratic
from liftcore.solvers.nonconvex.smoothing_newton import SmoothingNewton
from liftcore.solvers.primal_dual.solver import PrimalDual

CONVEX_MODELS = ("tv", "huber", "tgv")
MODELS = (*CONVEX_MODELS, "tvq")
DENOISING_MODELS = (*MODELS, "curvature", "lipschitz")

FITS = {"quadratic": "l2", "linear": "l1", "joint-linear": "joint-l1", "poisson": "poisson"}

EXPONENT = 0.75  # of "tvq"
SECOND = 3.0  # less blurs the edges of photographs, and more makes terraces
CURVATURE_WEIGHT = 2.5  # in variances of the noise: with less, its peaks survive
HUBER_KNEE = 0.02  # of the image's range


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoreResult(Result):
    """A Result in the input's own scale.

    Attributes
    ----------
    weight
        The regulariser's weight that was used, given or not.

    Examples
    --------
    >>> image = np.tile(np.repeat([0.0, 1.0], 16), (32, 1))
    >>> lc.dequantize(image, weight=0.1).weight
    0.1
    """

    weight: float


class Prior(NamedTuple):
    model: str
    weight: float
    span: float  # the range of the image's values
    second: float = SECOND  # TGV's second weight, over its first
    coupling: str = "l2"
    exponent: float = EXPONENT

    def solver(self, data: Any, operator: Any = None, **options: Any) -> Solver:
        """`options` are PrimalDual's."""
        if self.model == "tvq":
            if options.pop("fit", "l2") == "l1":
                return HalfQuadratic(data, self.weight, operator, p=self.exponent, q=1, **options)
            return SmoothingNewton(data, self.weight, operator, q=self.exponent, **options)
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


def usual_weight(
    model: str, for_tv: float, channels: float, size: float, exponent: float = EXPONENT
) -> float:
    """Turn one channel's weight for TV into the model's. `size` is a difference that both are to
    treat alike."""
    if model == "curvature":
        return CURVATURE_WEIGHT * size**2 if for_tv else 0.0
    joined = for_tv * channels**0.4
    return float(0.85 * joined * size ** (1 - exponent) if model == "tvq" else joined)


def given_weight(weight: object) -> float | None:
    return None if weight is None else checks.weight("weight", weight)


def check_fit(model: str, fit: str) -> None:
    if fit in ("poisson", "joint-linear") and model not in CONVEX_MODELS:
        raise ValueError(f"fit={fit!r} needs one of the models {CONVEX_MODELS}, got {model!r}")


def given_noise(noise: object) -> float | None:
    return None if noise is None else checks.weight("noise", noise)
