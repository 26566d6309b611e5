import cvxpy
import numpy as np
import pytest

import liftcore as lc
from bench.phantoms import psnr, shepp_logan
from liftcore import operators
from tests.primal_dual.oracles import differences, lengths, matrix_of, minimum
from tests.primal_dual.test_primal_dual import BLUR, FOURIER, GRID, SOLID, measured, uniform

WAVELET = operators.Wavelet(GRID, "haar")


def objective(image, data, operator, weight, p, q, wavelet_weight):
    """`image` is (pixel, channel)."""
    rises = lengths([step @ image for step in differences(GRID)])
    misfit = cvxpy.abs(matrix_of(operator) @ image - data.reshape(-1, data.shape[-1]))
    details = lengths([matrix_of(WAVELET) @ image])
    return (weight * cvxpy.sum(rises**p) + wavelet_weight * cvxpy.sum(details**p)) / p + cvxpy.sum(
        misfit**q
    ) / q


@pytest.mark.parametrize(
    "kind, operator, p, q, wavelet_weight",
    [
        (lc.HalfQuadratic, BLUR, 1, 2, 0),
        (lc.HalfQuadratic, BLUR, 1, 1, 0),
        (lc.HalfQuadratic, FOURIER, 1.5, 1.25, 0.02),
        (lc.HalfQuadratic, BLUR, 2, 2, 0),
        (lc.SmoothingNewton, BLUR, 1, 2, 0),
        (lc.SmoothingNewton, FOURIER, 1, 2, 0.02),
    ],
)
def test_convex_exponents_match_cvxpy(kind, operator, p, q, wavelet_weight):
    data, exponents = (
        measured(operator, 2),
        {"p": p, "q": q} if kind is lc.HalfQuadratic else {"q": p},
    )
    solver = kind(data, 0.05, operator, **exponents, wavelet_weight=wavelet_weight, wavelet="haar")
    result, terms = solver.solve(1e-5), (data, operator, 0.05, p, q, wavelet_weight)
    assert result.energy == pytest.approx(
        minimum(objective(cvxpy.Variable((24, 2)), *terms)), rel=1e-4
    )
    assert result.energy == pytest.approx(objective(result.solution.reshape(24, 2), *terms).value)
    assert result.lower_bound is result.gap is None


def build(kind, seed, **options):
    rng = np.random.default_rng(seed)
    exponents = {"q": rng.uniform(0.2, 2)} | (
        {"p": rng.uniform(0.2, 1.2)} if kind is lc.HalfQuadratic else {}
    )
    data, operator = [(SOLID, None), (measured(BLUR), BLUR), (measured(FOURIER), FOURIER)][seed % 3]
    wavelets = {"wavelet_weight": 0.01 * (seed % 2), "wavelet": "haar"}
    return kind(data, 0.03, operator, channel_axis=-1, **exponents, **wavelets, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [lc.HalfQuadratic, lc.SmoothingNewton])
def test_energies_never_rise(kind, seed):
    history = build(kind, seed, smoothing=0.01).solve(0, max_iter=30).history
    energies = [step.energy for step in history]
    assert energies == sorted(energies, reverse=True) and energies[-1] < energies[0]
    seen = []
    build(kind, seed).solve(0, max_iter=40, callback=seen.append)
    for name in "smoothed_energy", "smoothing":
        values = [getattr(result, name) for result in seen]
        assert values == sorted(values, reverse=True) and values[-1] < values[0]


@pytest.mark.parametrize("kind", [lc.HalfQuadratic, lc.SmoothingNewton])
def test_the_answer_is_stationary(kind, simd):
    data, spacing = uniform((5, 37)), [0.7, 1.4]
    exponent = {"p" if kind is lc.HalfQuadratic else "q": 0.5}
    solution = kind(data, 0.02, smoothing=0.05, spacing=spacing, **exponent).solve(1e-7).solution
    steps = differences(data.shape, spacing)
    rises = [step @ solution.ravel() for step in steps]
    size = np.hypot(*rises)
    size = np.hypot(size, 0.05) if kind is lc.HalfQuadratic else np.maximum(size, 0.05)
    pull = sum(step.T @ (0.02 * rise / size**1.5) for step, rise in zip(steps, rises, strict=True))
    assert np.abs(pull + (solution - data).ravel()).max() < 1e-6


def test_newton_needs_fewer_solves_than_reweighting():
    data, options = uniform((20, 20)), {"smoothing": 0.01}
    newton = lc.SmoothingNewton(data, 0.2, q=1, **options).solve(1e-7)
    assert 2 * newton.iterations < lc.HalfQuadratic(data, 0.2, **options).solve(1e-7).iterations


def test_a_concave_term_recovers_what_tv_cannot():
    phantom, operator = shepp_logan(64), operators.Radon((64, 64), np.arange(0, 181, 15))
    data = operator.forward(phantom)
    convex = lc.PrimalDual(data, lc.TV(1e-3), operator).solve()
    concave = lc.SmoothingNewton(data, 1e-3, operator).solve(1e-2)
    assert psnr(concave.solution, phantom) > 51 > psnr(convex.solution, phantom) + 20


@pytest.mark.parametrize("kind", [lc.HalfQuadratic, lc.SmoothingNewton])
@pytest.mark.parametrize("data", [[[3.0]], np.zeros((4, 5)), uniform((4, 5))])
def test_nothing_to_smooth(kind, data):
    np.testing.assert_allclose(kind(data, 0).solve().solution, data)


@pytest.mark.parametrize("kind", [lc.HalfQuadratic, lc.SmoothingNewton])
@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"q": 0}, "q must be above 0 and at most 2"),
        ({"weight": [1, 2]}, "weight must be a number or have"),
        ({"smoothing": 0}, "smoothing must be"),
        ({"wavelet_weight": 1, "wavelet": "?"}, "orthogonal wavelet"),
    ],
)
def test_bad_input_is_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(**{"data": np.zeros((3, 3)), "weight": 1} | arguments)
