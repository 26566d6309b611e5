"""The bound of a fit through an operator K, or of TGV with missing values.

For any dual y of the fit F, and any dual p of the regulariser that is within its limits,

    energy(u) >= <K'y - div p, u> - F*(y) - R*(p).

So a bound needs K'y = div p, which the iterates meet only roughly. They are repaired here, and then
scaled back into their limits. docs/theory/primal-dual.md has the derivation.
"""

from __future__ import annotations

import math

import numpy as np

from liftcore.core import rounding
from liftcore.core.differences import Differences
from liftcore.operators.base import Array
from liftcore.operators.measurement import Measurement
from liftcore.solvers.primal_dual import stress
from liftcore.solvers.primal_dual.buffers import RestorationSums
from liftcore.solvers.primal_dual.model import ConvexModel

# The error of one application of the operator or of a difference, as a share of its terms.
ROUNDING = rounding.error(1.0, 10)

# Under TGV, the fit's dual takes up the waves that are longer than about this many pixels.
LONG_WAVE, SMOOTHING_ITERATIONS = 30, 20


class OperatorBound:
    def __init__(self, source: Measurement, model: ConvexModel) -> None:
        self._source, self._model, self._problem = source, model, model.problem
        self._differences = Differences(model.problem.inverse_spacing)
        self._counts = model.fit.counts
        self._second = model.problem.second_weight
        self._lightest = min(float(weight.min()) for weight in model.problem.weights)
        # The trends that a stress or a flow cannot balance: multilinear images, or constants.
        self._factors = [self._orthonormal(n) for n in source.shape[1:]]
        count, columns = math.prod(factor.shape[1] for factor in self._factors), []
        self._trend_pull = 0.0  # the sum of |K'K t| over the trends t
        for unit in np.ones((len(model.fit.data), 1)) * np.eye(count)[:, None]:
            pull = source.adjoint(self._measured_trend(unit))
            columns.append(self._moments(pull))
            self._trend_pull += float(np.abs(pull).sum())
        self._gram = np.stack(columns, -1)  # K'K on the trends, for each channel
        self._gains = gains = np.linalg.eigvalsh(self._gram)
        # K may give nothing but rounding for a trend, as k-space does without its centre.
        self._blind = count == 1 and not gains.max() > ROUNDING**2 * source.mean_gain()
        self._unseen = self._blind or not gains.min() > 1e-12 * gains.max()

    def _orthonormal(self, length: int) -> Array:
        orders = min(1 + (self._second is not None), length)
        return np.asarray(np.linalg.qr(np.vander(np.linspace(-1, 1, length), orders, True))[0])

    def _moments(self, planes: Array) -> Array:
        """Return (channel, trend), which is complex for a complex image."""
        moments = self._source.image_of(planes).reshape(-1, *planes.shape[1:])
        for factor in self._factors:
            moments = np.tensordot(moments, factor, (1, 0))
        return moments.reshape(len(moments), -1)

    def _measured_trend(self, moments: Array) -> Array:
        image = moments.reshape(-1, *(factor.shape[1] for factor in self._factors))
        for factor in self._factors:
            image = np.tensordot(image, factor, (1, 1))
        return np.asarray(self._source.forward(self._source.planes_of(image)) * self._counts)

    def _without_trends(self, rest: Array) -> Array:
        """Return the change of y that takes the trends out of `rest`."""
        if self._unseen:
            return np.zeros(self._model.fit.data.shape)
        return self._measured_trend(-np.linalg.solve(self._gram, self._moments(rest)[..., None]))

    def _held(self, image: Array, force: Array) -> tuple[Array | float, Array]:
        """A limit that is met takes up the force that points out of it, and adds to the bound.

        Returns that force; and what it adds, with the size of the terms in that.
        """
        if self._model.limits is None or self._model.pointwise:
            return 0.0, np.zeros(2)
        held, support = np.zeros(force.shape), np.zeros(2)
        for end, way in zip(self._model.limits, (1, -1), strict=True):
            met = (way * (image - end) <= 1e-6) & (way * force > 0) & (held == 0)
            held[met] = force[met]
            terms = force * np.where(met, end, 0)
            support += terms.sum(), np.abs(terms).sum()
        return held, support

    def first_order(
        self, image: Array, dual: Array, divergence: Array, sums: RestorationSums
    ) -> float:
        """For TV and Huber, p gets the gradient of a Poisson solve."""
        source, problem, lightest = self._source, self._problem, self._lightest
        if not lightest > 0 or (self._unseen and (self._model.limits or not self._blind)):
            return 0.0
        dual = dual.astype(self._model.fit.data.dtype) * self._counts
        force = source.adjoint(dual) - divergence
        held, support = self._held(image, force)
        dual = dual + self._without_trends(force - held)
        pull = source.adjoint(dual)
        rest = pull - held - divergence
        added = self._differences.gradient(self._inverse_laplacian(rest))
        rest += self._differences.transposed(added)

        groups = {"max": len(image), "spectral": len(problem.weights)}.get(problem.coupling, 1)
        longer = np.sqrt(groups * np.einsum("ca...,ca...->...", added, added))
        overshoot = sums.overshoot + float(longer.max()) / lightest
        terms = (len(image) if problem.coupling == "l1" else 1) * (1 if problem.isotropic else 3)
        softer = problem.epsilon * np.sum(
            longer * math.sqrt(terms) * (1 + overshoot) + longer**2 / lightest
        )
        value, share = self._scaled(dual, overshoot, support, sums.conjugate + float(softer))
        # Along any path, the image changes by no more than the sum of all its differences.
        variation = value / lightest + problem.epsilon * terms * image[0].size
        spread = math.sqrt(3) * variation / min(problem.inverse_spacing)
        return value - share * self._allowance(image, dual, pull, rest, value, spread)

    def second_order(self, image: Array, dual: Array | None, slots: Array) -> float:
        """For TGV, q gets a balancing stress. Without an operator, y follows from q."""
        assert self._second is not None
        source, scales = self._source, self._problem.inverse_spacing
        if not min(self._lightest, second := float(self._second.min())) > 0 or self._unseen:
            return 0.0
        field = stress.from_slots(slots, len(scales))

        def unbalanced(pull: Array | float) -> Array:
            rest = self._differences.transposed(stress.first_dual(field, scales))
            rest += pull
            return rest

        dual = source.image_of(-unbalanced(0.0)) if dual is None else dual
        dual = dual.astype(self._model.fit.data.dtype) * self._counts
        rest = unbalanced(source.adjoint(dual))
        held, support = self._held(image, rest)
        rest -= held
        dual += self._shared_out(rest, field)
        dual += self._without_trends(unbalanced(source.adjoint(dual) - held))
        pull = source.adjoint(dual)
        stress.add_balancing(field, unbalanced(pull - held), scales)

        rest, first = unbalanced(pull - held), stress.first_dual(field, scales)
        lengths = np.sqrt(np.einsum("ca...,ca...->...", first, first))
        del first
        shares = (
            np.max(lengths / self._problem.weights[0]),
            np.max(stress.lengths(field) / self._second),
        )
        field.clear()
        value, share = self._scaled(dual, max(float(np.max(shares)) - 1, 0), support, 0)
        # Linear interpolation errs by at most a quarter of its length times the second differences.
        finest = min(scales)
        bends = value * (2 / (self._lightest * finest) + 1 / (second * finest**2))
        spread = sum(source.shape[1:]) / 4 * bends
        return value - share * self._allowance(image, dual, pull, rest, value, spread)

    def _shared_out(self, rest: Array, field: stress.Stress) -> Array:
        """Share `rest` between y and q in least squares: long waves to y, and short ones to q.

        With H the Hessian, y changes by -K z and q by -s H z, for (K'K + s H'H) z = rest. A few
        steps of conjugate gradients solve that roughly. Changes q, and returns the change of y.
        """
        from scipy import fft
        from scipy.sparse.linalg import LinearOperator, cg

        source, gain = self._source, float(self._gains.max())
        stiffness = gain * (LONG_WAVE / 2 / np.pi) ** 4
        bending = stiffness * self._differences.spectrum(rest.shape[1:]) ** 2
        scales = ((gain + bending) ** -0.5).astype(np.float32)
        inside = (bending / (gain + bending)).astype(np.float32)
        del bending

        def image_of(cosines: Array) -> Array:
            planes = scales * cosines.reshape(rest.shape)
            return np.asarray(fft.idctn(planes, axes=(1, 2, 3), norm="ortho", overwrite_x=True))

        def cosines_of(planes: Array) -> Array:
            return np.asarray(scales * fft.dctn(planes, axes=(1, 2, 3), norm="ortho"))

        def applied(cosines: Array) -> Array:
            image = image_of(cosines)
            product = source.adjoint(source.forward(image) * self._counts)
            stress.free_the_border(product, image, stiffness, self._problem.inverse_spacing)
            return np.ravel(cosines_of(product) + inside * cosines.reshape(rest.shape))

        size = float(np.abs(rest).max()) * float(scales.max()) or 1.0
        goal = cosines_of((rest / size).astype(np.float32)).ravel()
        system = LinearOperator((rest.size,) * 2, applied, dtype=np.float32)
        found = cg(system, goal, maxiter=SMOOTHING_ITERATIONS)[0]
        potential = -size * image_of(np.nan_to_num(found).astype(np.float64))
        stress.add_hessian(field, stiffness * potential, self._problem.inverse_spacing)
        return np.asarray(source.forward(potential) * self._counts)

    def _scaled(
        self, dual: Array, overshoot: float, support: Array, softness: float
    ) -> tuple[float, float]:
        """Return the value of the dual point once it is within its limits, and its scale there.

        `softness` is a Huber term's conjugate, which is quadratic in p.
        """
        fit = self._model.fit
        beyond = fit.overshoot(dual)
        overshoot = max(overshoot, beyond * (1 + 0.1 * (fit.kind == "poisson")))
        share = 1 / rounding.grown(1 + overshoot, 5000)
        conjugate, size = fit.conjugate(share * dual)
        value = share * support.item(0) - conjugate - share**2 * softness
        return max(0.0, value - rounding.error(size + support.item(1) + softness, 500)), share

    def _allowance(
        self, image: Array, dual: Array, pull: Array, rest: Array, energy: float, spread: float
    ) -> float:
        """Bound |<K'y - div p, u>| for all u that have at most this energy. No other u matters.

        Rounding has left `rest`, and has hidden a little more. Such a u is a trend plus at most
        `spread`, and the trend is limited too, since K u lies near the data.
        """
        source, problem = self._source, self._problem
        duals = [*problem.weights, *([] if self._second is None else [self._second])]
        terms = np.abs(pull).sum() + math.sqrt(self._gains.max()) * np.abs(dual).sum()
        terms += 12 * image.size * max(float(d.mean()) for d in duals)
        # This shows if the user's own operator rounds more coarsely than float64.
        slip = abs(float(np.vdot(dual, source.forward(image)).real) - float(np.vdot(pull, image)))
        left = float(np.abs(rest).sum() + ROUNDING * terms) + slip / max(np.abs(image).max(), 1)
        if not energy or self._unseen:  # a constant that nothing sees may as well be 0
            return float(left * spread * bool(energy))
        # For the trend t in u, |K t|^2 = <K t, K u> - <K'K t, u - t>.
        gains, pixels = self._gains, image[0].size
        largest = np.broadcast_to(self._model.fit.largest_measured(energy), dual.shape)
        seen = float(np.linalg.norm(largest)) * math.sqrt(gains.max())
        trend = (seen + math.sqrt(2) * self._trend_pull * spread) / gains.min()
        peak = gains.shape[1] / math.sqrt(pixels)  # of a trend of length 1
        return float(left * (spread + trend * peak))

    def _inverse_laplacian(self, planes: Array) -> Array:
        """Solve div grad u = planes less their means."""
        from scipy import fft

        gains = self._differences.spectrum(planes.shape[1:])
        gains.flat[0] = np.inf
        axes = [axis for axis in (1, 2, 3) if planes.shape[axis] > 1] or [3]
        return np.asarray(fft.idctn(fft.dctn(planes, axes=axes) / -gains, axes=axes))
