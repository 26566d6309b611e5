"""ManifoldTV's bound against the exact energy of a rational field beside its last answer."""

from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from tests import exact
from tests.exact import fractions


def exact_frame(frame):
    """Return exactly orthonormal columns next to these: Householder's reflections are rational."""
    product = fractions(np.eye(len(frame)))
    for j, column in enumerate(frame.T):
        normal = product.T.astype(float) @ column
        normal[:j], sign = 0, 1 if normal[j] > 0 else -1
        normal[j] += sign
        normal = fractions(normal)
        product = product - np.outer(product @ normal, normal) * (2 / (normal @ normal))
        product[:, j] *= -sign
    return product[:, : frame.shape[1]]


def on_manifold(matrix, manifold):
    if manifold == "SPD":
        values, vectors = np.linalg.eigh(matrix)
        factor = fractions(vectors * np.sqrt(values.clip(0)))
        return factor @ factor.T
    if manifold == "SE":
        return np.hstack([exact_frame(matrix[:, :-1]), fractions(matrix[:, -1:])])
    return exact_frame(matrix)


def chain_energy(field, data, weight, confidence=1, spacing=1, prior="gradient"):
    order = 1 + (prior == "hessian")
    fits = fractions(np.broadcast_to(confidence, len(data))) * ((field - data) ** 2).sum((1, 2))
    rises = np.diff(field, order, axis=0).reshape(len(data) - order, -1)
    term = sum(map(exact.length_above, rises)) / Fraction(spacing) ** order
    return fits.sum() / 2 + Fraction(weight) * term


def check(data, weight, manifold, iterations, within, **options):
    solver = lc.ManifoldTV(data, weight, manifold, **options)
    results = exact.evaluations(solver, iterations)
    field = np.array([on_manifold(matrix, manifold) for matrix in results[-1].solution])
    exact.check_bounds(results, chain_energy(field, fractions(data), weight, **options), within)


SHAPES = [("SO", 2, 2), ("SO", 3, 3), ("SE", 2, 3), ("SPD", 2, 2), ("SPD", 3, 3), ("Stiefel", 3, 2)]


def random_data(rng, length, manifold, rows, columns, noise):
    data = np.eye(rows, columns) + 0.3 * rng.normal(size=(length, rows, columns))
    data = lc.ManifoldTV(data, 0, manifold).solve(0, 0).solution + noise * rng.normal(
        size=data.shape
    )
    return (data + data.swapaxes(1, 2)) / 2 if manifold == "SPD" else data


@pytest.mark.parametrize("prior", ["gradient", "hessian"])
@pytest.mark.parametrize("shape", SHAPES)
def test_chains(shape, prior):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = random_data(rng, 3, *shape, noise=0.1 * (seed % 2))
        options = {"confidence": rng.uniform(1, 2, 3), "spacing": rng.uniform(0.7, 2)}
        check(data, 10 ** rng.uniform(-4, -2), shape[0], 200, 1e-6, prior=prior, **options)


@pytest.mark.parametrize("shape", SHAPES)
def test_data_just_off_the_manifold(shape):
    """Without a term, the bound is the distance to a projection, which loses most of its digits."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = random_data(rng, 2, *shape, noise=1e-4)
        if shape[0] == "SPD":
            data -= (np.linalg.eigvalsh(data)[:, :1, None] + 1e-4) * np.eye(shape[1])
        check(data, 0, shape[0], 20, 1e-2)


@pytest.mark.parametrize("turns", [0, 10**3, 10**6, 10**9])
def test_right_angles(turns):
    data = fractions([[[1], [0]], [[0], [1]]])
    for more in range(6):
        degrees = np.array([0, 90]) + 360.0 * (turns + more)
        results = exact.evaluations(lc.ManifoldTV(degrees, 0.1, "angle", period=360), 200)
        radians = np.radians(results[-1].solution)
        field = np.array([exact_frame(np.array([[np.cos(a)], [np.sin(a)]])) for a in radians])
        exact.check_bounds(results, chain_energy(field, data, 0.1), 1e-6)


def test_the_ball_for_missing_samples_holds_the_data():
    for seed in range(12):
        data = random_data(np.random.default_rng(seed), 3, "SPD", 2, 2, noise=0)
        model = lc.ManifoldTV(data, 1, "SPD")._model
        radius = Fraction(model.radius) * Fraction(model.unit)
        assert (fractions(data) ** 2).sum((1, 2)).max() <= radius**2
