"""The energy of PrimalDual: its checks, and its working units.

In those, the image spans about 1, and the usual weight and the finest spacing are 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from liftcore.core import checks, grid_inputs
from liftcore.core.regularizers import TGV, TV, Huber
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.runtime.arrays import beside
from liftcore.solvers.primal_dual.buffers import Fit, RestorationProblem
from liftcore.solvers.primal_dual.data_fit import DataFit

FITS = ("l2", "l1", "joint-l1", "poisson", "box", "equality")
KERNEL_FITS = {"l2": Fit.SQUARES, "l1": Fit.DISTANCES, "poisson": Fit.POISSON}

# float32 steps serve between these; beyond, a fit or a weight is as good as a constraint.
STIFFEST = 1e12

# A Huber term's epsilon is cut off here. Its weight falls in proportion, which keeps the parabola.
WIDEST_EPSILON = 1e24

# A lower weight counts as 0, since the certificate cannot measure a dual against it.
FAINTEST = 1e-100


def _limits(source: Measurement, bounds: Any) -> tuple[Array, Array] | None:
    if getattr(bounds, "ndim", 0):
        bounds = tuple(checks.real_array("bounds", bounds))
    if bounds is None:
        return None
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), either may be None, got {bounds!r}")
    lower, upper = (
        source.limit("bounds", endless if end is None else end)
        for end, endless in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not np.all((lower <= upper) & (lower < 1e100) & (upper > -1e100)):
        raise ValueError("bounds must hold no NaN, and lower may not be above upper, or infinite")
    return lower, upper


def clipped(image: Array, limits: tuple[Array, ...] | None) -> Array:
    return image if limits is None else image.clip(*(beside(image, end) for end in limits))


def _data_fit(source: Measurement, fit: str, margin: object) -> DataFit:
    if (fit == "box" and margin is None) or (fit in ("equality", "poisson") and margin is not None):
        raise ValueError(
            "margin is needed for fit='box', and does not go with fit='equality' or 'poisson'"
        )
    confidence, room = source.confidence, None
    if fit == "joint-l1":
        if margin is not None or np.any((confidence > 0) & (confidence < confidence.max(0))):
            raise ValueError(
                "fit='joint-l1' takes no margin, and one confidence for all channels of a pixel"
            )
        return DataFit(fit, source.data, confidence, None)
    if margin is not None or fit == "equality":
        room = source.beside_data("margin", 0 if margin is None else margin)
        checks.refuse("margin", room[0], np.asarray(~(room >= 0).all(0)), "0 or more")
        room = room if confidence.all() else np.where(confidence > 0, room, np.inf)
    if fit in ("box", "equality"):
        confidence = np.zeros((1,) * confidence.ndim)
    return DataFit(fit if fit in KERNEL_FITS else "l1", source.data, confidence, room)


def _poisson_limits(
    source: Measurement, fit: DataFit, limits: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Check that some image can explain the counts. An intensity is never negative."""
    if np.iscomplexobj(fit.data) or fit.data.min() < 0:
        cause = "complex" if np.iscomplexobj(fit.data) else f"as low as {fit.data.min():g}"
        raise ValueError(f"data must be 0 or more for fit='poisson', but is {cause}")
    lower, upper = limits or (np.zeros((1,) * 4), np.full((1,) * 4, np.inf))
    probe = np.random.default_rng(0).uniform(0.5, 1, source.shape) * np.minimum(upper, 1)
    if upper.min() < 0 or np.any((source.forward(probe) == 0) & (fit.data > 0)):
        raise ValueError(
            "data must be 0 or NaN wherever the operator and the bounds let no light through, for "
            "fit='poisson'"
        )
    return np.maximum(lower, 0), upper


def _weights(source: Measurement, regularizer: TV | Huber | TGV) -> list[Array]:
    """Return planes for the axes x, y and z, of which shared ones are the same object."""
    term = TV(regularizer.first) if isinstance(regularizer, TGV) else regularizer
    parts = grid_inputs.own_weights(grid_inputs.weights_by_axis(term, source.grid), source.grid)
    planes = {id(part): source.as_planes(part[None]) for part in parts}
    return [planes[id(parts[axis])] for axis in source.long_axes]


def _unless_faint(weight: Array) -> Array:
    return np.where(weight < FAINTEST, 0, weight)


class ConvexModel:
    """The user's image is `unit * planes + offset`, and the energy's unit is `energy_unit`."""

    def __init__(
        self,
        source: Measurement,
        regularizer: TV | Huber | TGV,
        fit: str,
        margin: object,
        bounds: object,
        initial: object,
    ) -> None:
        self.pointwise = source.operator is None
        given, self.user_limits = _data_fit(source, fit, margin), _limits(source, bounds)
        if self.pointwise and given.margin is not None:
            self._join_limits(source, given)
        start = source.first_guess(initial)
        if fit == "poisson":
            self.user_limits = _poisson_limits(source, given, self.user_limits)
            if initial is not None or not self.pointwise:  # the energy must be finite there
                start = np.maximum(start, 1e-3 * np.abs(start).mean() + 1e-100)
        if self.user_limits is not None:
            start = start.clip(*self.user_limits)
        lowest, highest = (end(start, (1, 2, 3), keepdims=True) for end in (np.min, np.max))
        shifts = self.pointwise and fit != "poisson"
        self.offset = lowest / 2 + highest / 2 if shifts else np.zeros((1, 1, 1, 1))
        spread = float(np.max(highest - self.offset, initial=np.max(self.offset - lowest)))
        if initial is not None:
            spread = max(spread, float(np.abs(source.first_guess(None) - self.offset).max()))
        self.unit = unit = 2.0 ** math.ceil(math.log2(max(spread or 1, 1e-100)) + 1)
        self.start = (start - self.offset) / unit

        finest, weights = min(source.spacing), _weights(source, regularizer)
        # Where epsilon is above all slopes, the term pulls by that much less than its weight.
        width = float(regularizer.epsilon) * finest / unit if isinstance(regularizer, Huber) else 0
        kept = WIDEST_EPSILON / max(width, WIDEST_EPSILON)
        usual = max(float(weight.mean()) for weight in weights) / finest / max(width, 1)
        strength = float(given.confidence.max()) * (unit if given.kind == "l2" else 1)
        if not self.pointwise and strength > STIFFEST * usual:
            strength *= source.mean_gain() ** (1 if given.kind == "l2" else 0.5)
        usual = max(usual, strength / STIFFEST) if usual else strength or 1.0
        self.energy_unit = unit * usual
        shift = self.offset.reshape(-1, *[1] * (source.data.ndim - 1))
        self.fit = DataFit(
            given.kind,
            (given.data - shift) / unit,
            given.confidence * ((unit if given.kind == "l2" else 1) / usual),
            None if given.margin is None else given.margin / unit,
        )
        self.limits = self.user_limits and tuple(
            (self._outwards(source, given, end, way) - self.offset) / unit
            for end, way in zip(self.user_limits, (-1, 1), strict=True)
        )
        scale, epsilon = kept / (finest * usual), min(width, WIDEST_EPSILON)
        self.problem = self._problem(source, regularizer, weights, scale, epsilon)
        # Against the weakest term: one huge weight must not make all the others look like rounding.
        terms = [*self.problem.weights, self.fit.confidence]
        weakest = min(float(np.min(term, initial=1, where=term > 0)) for term in terms)
        self.negligible_energy = 1e-13 * weakest * math.prod(source.shape)

    def _join_limits(self, source: Measurement, fit: DataFit) -> None:
        assert fit.margin is not None
        lower, upper = (source.as_planes(fit.data + way * fit.margin) for way in (-1, 1))
        if self.user_limits is not None:
            lower, upper = (
                np.maximum(lower, self.user_limits[0]),
                np.minimum(upper, self.user_limits[1]),
            )
        if np.any(lower > upper):
            raise ValueError("bounds must leave every pixel a value within the margin of its data")
        self.user_limits = lower, upper

    def _outwards(self, source: Measurement, fit: DataFit, end: Array, way: int) -> Array:
        """A limit that is the data plus a margin may have been rounded inwards."""
        if not self.pointwise or fit.margin is None:
            return end
        return np.where(source.as_planes(fit.margin) > 0, np.nextafter(end, way * np.inf), end)

    def _problem(
        self,
        source: Measurement,
        regularizer: TV | Huber | TGV,
        weights: list[Array],
        scale: float,
        epsilon: float,
    ) -> RestorationProblem:
        finest, chain = min(source.spacing), len(weights) == 1
        scaled = {id(weight): _unless_faint(scale * weight) for weight in weights}
        second, isotropic, coupling = None, True, "l2"
        if isinstance(regularizer, TGV):
            second = _unless_faint(_weights(source, TV(regularizer.second))[0] * (scale / finest))
        else:
            isotropic, coupling = bool(regularizer.isotropic) or chain, regularizer.coupling
            if source.shape[0] == 1 or (coupling == "spectral" and (chain or not isotropic)):
                coupling = "l2"
        fit: dict[str, Any] = {"limits": self.limits}
        if self.pointwise:
            fit["fit"] = KERNEL_FITS[self.fit.kind]
            fit["data"], fit["confidence"] = map(source.as_planes, self.fit[1:3])
            fit["hull"] = self._hull(source, second is None and coupling != "spectral")
        return RestorationProblem(
            source.shape,
            [finest / h for h in source.spacing] + [1.0] * chain,
            [scaled[id(weight)] for weight in weights] * (1 + chain),
            second,
            isotropic,
            coupling,
            float(epsilon),
            **fit,
        )

    def _hull(self, source: Measurement, clipping_helps: bool) -> Array:
        """Return a range for each channel that holds an optimum.

        Clipping a channel to the range of its data lowers the fit, and shortens every difference.
        """
        hull = np.tile([-np.inf, np.inf], (source.shape[0], 1))
        if clipping_helps:
            data, known = map(source.as_planes, (self.fit.data, source.known))
            ends = [
                np.min(data, (1, 2, 3), initial=np.inf, where=known),
                np.max(data, (1, 2, 3), initial=-np.inf, where=known),
            ]
            if self.limits is not None:
                lower, upper = self.limits
                ends = [
                    np.minimum(ends[0], upper.min((1, 2, 3))),
                    np.maximum(ends[1], lower.max((1, 2, 3))),
                ]
            hull[:] = np.transpose(ends)
        return hull

    def planes_for_user(self, planes: Array) -> Array:
        image = self.unit * planes.astype(np.float64) + beside(planes, self.offset)
        return clipped(image, self.user_limits)
