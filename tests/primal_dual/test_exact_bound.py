"""PrimalDual's bound against the exact energy of its last answer, with no slack."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import liftcore as lc
from liftcore import operators
from liftcore.core.rounding import feasible_bound
from liftcore.solvers.primal_dual.operator_bound import OperatorBound
from tests import exact
from tests.exact import fractions


def variation(image, term, spacing):
    """`image` has its channels last. TGV takes the slopes of a chain for its field s."""
    inside = np.ones(image.shape[:-1], bool)
    h = fractions(np.broadcast_to(spacing, inside.ndim))
    if isinstance(term, lc.TGV):
        bends = np.diff(image, 2, axis=0) / h[0] ** 2
        return Fraction(term.second) * sum(map(exact.length_above, bends))
    weight, total = fractions(np.broadcast_to(term.weight, inside.shape)), 0
    for pixel in np.ndindex(inside.shape):
        slopes = [(image[x] - image[pixel]) / h[a] for a, x in exact.edges_ahead(pixel, inside)]
        for group in [slopes] if term.isotropic and slopes else [[slope] for slope in slopes]:
            rows = np.transpose(group).tolist()
            for part in [[row] for row in rows] if term.coupling == "l1" else [rows]:
                size = exact.norm_above(part, "l2" if term.coupling == "l1" else term.coupling)
                soft = isinstance(term, lc.Huber)
                total += weight[pixel] * (
                    exact.huber(size, Fraction(term.epsilon)) if soft else size
                )
    return total


def misfit(measured, data, fit, confidence):
    known = ~np.isnan(data)
    confidence = fractions(np.broadcast_to(confidence, data.shape) * known)
    data = fractions(np.where(known, data, 0))
    if fit == "joint-l1":
        rows = (confidence * (measured - data)).reshape(-1, data.shape[-1])
        return sum(map(exact.length_above, rows))
    costs = {
        "l2": lambda m, f: (m - f) ** 2 / 2,
        "l1": lambda m, f: abs(m - f),
        "poisson": lambda m, f: m - f + (f and f * exact.log_above(f / m)),
        "box": lambda m, f: 0,
    }
    return np.sum(confidence * np.frompyfunc(costs[fit], 2, 1)(measured, data))


def check(data, term, iterations, within, *, matrix=None, **options):
    """`matrix` is what the operator stands for."""
    options = {"channel_axis": None, **options}
    results = exact.evaluations(lc.PrimalDual(data, term, **options), iterations)
    image = fractions(results[-1].solution)
    measured = image if matrix is None else (fractions(matrix) @ image.ravel()).reshape(data.shape)
    energy = misfit(measured, data, options.get("fit", "l2"), options.get("confidence", 1))
    planes = image[..., None] if options["channel_axis"] is None else image
    exact.check_bounds(results, energy + variation(planes, term, options.get("spacing", 1)), within)


TERMS = {
    "tv": lambda weight: lc.TV(weight),
    "huber": lambda weight: lc.Huber(weight, 0.3),
    "tgv": lambda weight: lc.TGV(20 * weight, weight),
}


def zigzag(seed, length=4):
    rng = np.random.default_rng(seed)
    return rng, np.arange(length) % 2 + rng.uniform(0.5, 1, length)


@pytest.mark.parametrize("fit", ["l2", "l1", "poisson"])
@pytest.mark.parametrize("name", TERMS)
def test_chains(name, fit):
    for seed in range(6):
        rng, data = zigzag(seed)
        options = {"confidence": rng.uniform(1, 2, 4), "spacing": rng.uniform(0.7, 2)}
        data += 1e6 * (seed % 3 == 2 and fit != "poisson")
        term = TERMS[name](10 ** rng.uniform(-3, -1.5))
        check(data, term, 200, 1e-4, fit=fit, **options)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("coupling", ["l1", "l2", "max", "spectral"])
def test_coupled_channels(coupling, isotropic):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        data, weight = rng.normal(size=(2, 2, 2)), rng.uniform(0.01, 0.03, (2, 2))
        term = (lc.TV, lambda w, *more: lc.Huber(w, 0.3, *more))[seed](weight, isotropic, coupling)
        check(data, term, 300, 1e-6, channel_axis=-1, spacing=rng.uniform(0.7, 2, 2))


@pytest.mark.parametrize("name", TERMS)
def test_missing_values(name):
    for seed in range(3):
        data = zigzag(seed, 5)[1]
        data[2] = np.nan
        check(data, TERMS[name](0.02), 400, 1e-3)


@pytest.mark.parametrize("fit", ["l2", "l1"])
def test_data_just_beyond_its_bounds(fit):
    """The energy is then far below the rounding of the shift that centres the data."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = np.array([-1e-6, 1]) * rng.uniform(0.5, 1, 2)
        results = exact.evaluations(lc.PrimalDual(data, lc.TV(0), fit=fit, bounds=(0, 1)), 40)
        exact.check_bounds(results, misfit(fractions(data.clip(0, 1)), data, fit, 1), 1e-6)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("fit", ["box", "l2"])
def test_margins(fit, offset):
    """The term draws two pixels together as far as the margin lets them go."""
    for seed in range(6):
        rng, data = zigzag(seed, 2)
        data, margin = data + offset, rng.uniform(0.1, 0.2)
        results = exact.evaluations(lc.PrimalDual(data, lc.TV(1), fit=fit, margin=margin), 100)
        image = fractions(data) + fractions([margin, -margin])
        exact.check_bounds(results, misfit(image, data, fit, 1) + image[1] - image[0], 1e-5)


def test_long_sums():
    for seed in range(3):
        data = np.tile(zigzag(seed, 2)[1], 1500)
        check(data, lc.TV(0.01), 100, 1e-6, fit="l1")


@pytest.mark.parametrize("fit", ["l2", "l1", "poisson"])
@pytest.mark.parametrize("name", TERMS)
def test_a_matrix(name, fit):
    for seed in range(2):
        rng, data = zigzag(seed)
        matrix = np.eye(4) + 0.1 * rng.random((4, 4))
        data = matrix @ (data + 100 * seed)
        check(data, TERMS[name](0.02), 150, 1e-2, matrix=matrix, operator=matrix, fit=fit)


def test_the_joint_fit():
    for seed in range(3):
        data = np.random.default_rng(seed).normal(size=(3, 2))
        check(data, lc.TV(0.2), 200, 1e-6, fit="joint-l1", channel_axis=-1)


@pytest.mark.parametrize("name", ["tv", "tgv"])
def test_a_blur_and_a_subsampling(name):
    data = zigzag(0)[1]
    blur = operators.Convolution([0.125, 0.75, 0.125], (4,))
    for operator, size in (blur, 4), (operators.Downsampling((8,), 2), 8):
        # The taps are multiples of 1/8, which undoes the rounding of a transform.
        matrix = np.round(8 * np.transpose([operator.forward(e) for e in np.eye(size)])) / 8
        check(data, TERMS[name](0.02), 300, 1e-2, matrix=matrix, operator=operator)


def test_a_transpose_that_is_slightly_off():
    rng, data = zigzag(0)
    matrix = np.eye(4) + 0.1 * rng.random((4, 4))
    operator = LinearOperator((4, 4), matrix.dot, (matrix.T * (1 - 1e-7)).dot, dtype=float)
    check(data, lc.TV(0.02), 300, 1e-2, matrix=matrix, operator=operator)


# In a whole solve, what one allowance has to spare hides the lack of another. So the steps on the
# way to the bound are also tested by themselves.


def test_a_shrunken_bound_is_rounded_down():
    for value, overshoot in np.random.default_rng(0).random((20, 2)).tolist():
        assert 0 < feasible_bound(value, overshoot) <= Fraction(value) / (1 + Fraction(overshoot))


def repair_of(seed):
    rng, data = zigzag(seed)
    matrix = np.eye(4) + 0.1 * rng.random((4, 4))
    solver = lc.PrimalDual(data + 1000, lc.TV(0.02), matrix, fit="l1")
    return rng, matrix, solver._model, OperatorBound(solver._source, solver._model)


def test_a_repaired_dual_is_scaled_and_priced_downwards():
    for seed in range(12):
        rng, _, model, repair = repair_of(seed)
        dual, overshoot = np.array([[1, -1.001, 0.7, -0.7]]) * rng.random(), rng.random()
        value, share = repair._scaled(dual, overshoot, np.zeros(2), 0.0)
        assert Fraction(share) * (1 + Fraction(overshoot)) <= 1
        assert 0 < value <= -Fraction(share) * np.sum(fractions(dual) * fractions(model.fit.data))


@pytest.mark.parametrize("left_over", [0, 1e-9])
def test_the_allowance_covers_the_force_that_a_repair_leaves(left_over):
    """That is what the repair sees of it, and the rounding of the transpose, which it does not."""
    for seed in range(4):
        rng, matrix, model, repair = repair_of(seed)
        dual, rest = rng.normal(size=4), np.full(4, left_over)
        pull, image = matrix.T @ dual, np.linalg.solve(matrix, model.fit.data[0])
        force = fractions(matrix.T) @ fractions(dual) - fractions(pull) + fractions(rest)
        planes = [part.reshape(1, 1, 1, 4) for part in (0 * image, pull, rest)]
        allowance = repair._allowance(planes[0], dual[None], *planes[1:], 1.0, np.ptp(image))
        assert abs(force @ fractions(image)) <= allowance
