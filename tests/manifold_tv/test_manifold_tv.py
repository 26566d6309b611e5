import cvxpy as cp
import numpy as np
import pytest

import liftcore as lc
from bench.geometry_scenes import rigid_motions
from tests.manifold_tv import oracles

SIZES = [(m, n, n) for m in ("SO", "SPD") for n in (1, 2, 3, 4, 6)]
SIZES += [("Stiefel", 3, 1), ("Stiefel", 3, 2), ("Stiefel", 3, 3), ("Stiefel", 5, 3)]


def awkward(n, k):
    """Reflections, repeated singular values and eigenvalues, every rank, and wide scales."""
    rng = np.random.default_rng(n)
    left, right = (np.linalg.qr(rng.normal(size=(20, 16, m, k)))[0] for m in (n, k))
    values = rng.choice([-1, 0, 1e-9, 1, 1, 1 + 1e-12, 3], (20, 16, 1, k))
    right[:8] = left[:8, :, :k]
    field = left * values @ right.swapaxes(-1, -2)
    field[8], field[9] = np.eye(n, k) * values[8], np.eye(n, k)[::-1] * values[9]
    field[10:13] = rng.normal(size=(3, 16, n, k))
    field[13] = np.eye(n, k) + rng.normal(0, 0.2, (16, n, k))
    field[14:16] *= 10.0 ** rng.integers(-20, 3, (2, 16, 1, 1))
    return field


@pytest.mark.parametrize("manifold, n, k", SIZES)
def test_without_weight_it_is_the_nearest_point(manifold, n, k, simd):
    field = awkward(n, k)
    result = lc.ManifoldTV(field, 0, manifold).solve()
    size = np.abs(field).max()
    assert oracles.distance_from(manifold, result.solution) < 1e-14 * (size + n)
    pair = result.solution, oracles.nearest(field, manifold)
    ours, theirs = (np.linalg.norm(u - field, axis=(-2, -1)) for u in pair)
    np.testing.assert_allclose(ours, theirs, atol=1e-13 * size)
    assert (result.status, result.iterations) == ("converged", 0)


@pytest.mark.parametrize("manifold, n, k", SIZES)
@pytest.mark.parametrize("prior", ["gradient", "hessian"])
def test_answers_lie_on_the_manifold_and_have_their_energy(manifold, n, k, prior):
    field = awkward(n, k).clip(-5, 5)
    field = (field + field.swapaxes(-1, -2)) / 2 if manifold == "SPD" else field
    solver = lc.ManifoldTV(field, 0.3, manifold, prior=prior)
    start, result = solver.solve(0, max_iter=0), solver.solve(0, max_iter=30)
    assert oracles.distance_from(manifold, result.solution) < 5e-14
    expected = oracles.energy(result.solution, field, 0.3, (20, 16), prior=prior)
    assert result.energy == pytest.approx(expected, rel=1e-12)
    assert result.lower_bound <= result.energy <= start.energy


def tensor_problem(seed):
    rng = np.random.default_rng(seed)
    grid, n = [(4, 5), (3, 3, 3), (2, 19), (7,)][seed % 4], [3, 2, 4][seed % 3]
    field = rng.normal(size=(*grid, n, n)) + np.eye(n) / 2
    options = {"prior": ["gradient", "hessian"][seed // 4 % 2], "confidence": np.ones(grid)}
    if seed % 3 == 1:
        options["confidence"] = rng.random(grid) * (rng.random(grid) < 0.6 + (seed == 4))
    if seed % 5 == 2:
        options |= {"mask": rng.random(grid) < 0.8, "spacing": [0.5, 2, 1][: len(grid)]}
    weight = rng.random(grid) * (rng.random(grid) < 0.9) if seed % 2 else 0.6
    return (field + field.swapaxes(-1, -2)) / 2, weight, grid, options


def check_against_cvxpy(seed, tol=1e-6, **place):
    field, weight, grid, options = tensor_problem(seed)
    stencil, n = dict(options), field.shape[-1]
    trust = (stencil.pop("confidence") * stencil.get("mask", 1)).reshape(-1, 1)

    def fit(u):
        return cp.sum_squares(cp.multiply(np.sqrt(trust / 2), u - field.reshape(-1, n * n)))

    least, best = oracles.tensor_optimum(fit, n, weight, grid, **stencil)
    result = lc.ManifoldTV(field, weight, "SPD", **options, **place).solve(tol)
    assert result.energy == pytest.approx(
        oracles.energy(result.solution, field, weight, grid, **options)
    )
    assert result.energy == pytest.approx(least, rel=2 * tol)
    assert all((record.lower_bound or 0) <= least * (1 + 1e-7) for record in result.history)
    if trust.min() == 1:
        assert result.gap <= tol
        np.testing.assert_allclose(result.solution, best, atol=3 * tol**0.5)


@pytest.mark.parametrize("seed", range(12))
def test_tensors_match_cvxpy(seed):
    check_against_cvxpy(seed)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_on_the_circle_holds_against_dynamic_programming(seed):
    rng = np.random.default_rng(seed)
    angles, trust = rng.uniform(-4, 4, 9), rng.random(9) * (rng.random(9) < 0.8)
    weight, labels = 10 ** rng.uniform(-1.5, 0.5), np.exp(2j * np.pi * np.arange(720) / 720)
    fits = trust[:, None] * np.abs(labels - np.exp(1j * angles)[:, None]) ** 2 / 2
    best = fits[0]
    for fit in fits[1:]:
        best = fit + np.min(best + weight * np.abs(labels[:, None] - labels), 1)
    result = lc.ManifoldTV(angles, weight, "angle", confidence=trust).solve(0, max_iter=400)
    assert 0 <= result.lower_bound <= best.min()
    assert result.energy >= best.min() - 1e-3
    if result.gap < 1e-4:
        assert result.energy <= best.min() * (1 + 1e-4)


@pytest.mark.parametrize("rows", [3, 4])
def test_rigid_motions_are_denoised_to_a_certified_optimum(rows):
    clean, noisy = (rigid_motions(24, 36, noise)[..., :rows, :] for noise in (0, 0.1))
    clean[..., :3, 3] += 1e6
    noisy[..., :3, 3] += 1e6
    result = lc.ManifoldTV(noisy, 0.2, "SE").solve(1e-5)
    assert result.gap <= 1e-5
    assert result.energy == pytest.approx(oracles.energy(result.solution, noisy, 0.2, (24, 36)))
    assert oracles.distance_from("SO", result.solution[..., :3, :3]) < 1e-14
    assert np.array_equal(result.solution[..., 3:, :], noisy[..., 3:, :])
    assert np.std(result.solution - clean) < 0.35 * np.std(noisy - clean)


def test_sparse_directions_are_filled_in_and_the_hessian_leaves_no_terraces():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:40, :40]
    truth = 100 + 3.0 * x + 2 * y
    lines = np.where(rng.random(x.shape) < 0.08, truth + 180 * rng.integers(0, 2, x.shape), np.nan)
    errors = {}
    for prior in "gradient", "hessian":
        found = lc.ManifoldTV(lines, 0.01, "angle", prior=prior, period=180).solve(1e-2).solution
        errors[prior] = np.abs((found - truth + 90) % 180 - 90).mean()
    assert errors["hessian"] < errors["gradient"] / 3 < 2


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_tensors_of_any_size_and_threads_give_the_same(scale):
    field = awkward(3, 3).clip(-5, 5).repeat(8, 0)
    plain = lc.ManifoldTV(field, 0.3, "SPD", threads=1).solve(0, max_iter=30)
    scaled = lc.ManifoldTV(scale * field, scale * 0.3, "SPD", threads=2).solve(0, max_iter=30)
    np.testing.assert_allclose(scaled.solution / scale, plain.solution, atol=1e-5)
    assert scaled.lower_bound / scale**2 == pytest.approx(plain.lower_bound, rel=1e-5)


def test_what_needs_no_smoothing_is_done_at_once():
    constant = np.tile(rigid_motions(1, 1, 0), (5, 1, 6, 1, 1))
    for field in constant, constant[:1, :, :1]:
        result = lc.ManifoldTV(field, 1, "SE").solve()
        assert result.iterations == 0
        np.testing.assert_allclose(result.solution, field, atol=1e-14)
    assert np.isnan(
        lc.ManifoldTV(constant, 1, "SE", mask=np.zeros((5, 1, 6))).solve().solution
    ).all()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"manifold": "O"}, "manifold must be one of"),
        ({"field": np.ones((4, 4, 3, 2))}, r"then \(n, n\) for manifold='SO'"),
        ({"field": np.ones((4, 2, 3)), "manifold": "Stiefel"}, "k at most n"),
        ({"field": np.eye(3)}, "one to three grid axes"),
        ({"field": np.full((4, 3, 3), np.inf)}, r"got inf at \(0, 0, 0\)"),
        ({"field": np.full((4, 3, 3), np.nan)}, "not NaN"),
        ({"field": rigid_motions(4, 4, 0).swapaxes(2, 3), "manifold": "SE"}, "last row"),
        ({"weight": -1}, "weight must be finite and not negative"),
        ({"confidence": np.ones(3)}, "confidence must be a number or have"),
        ({"confidence": 0}, "confidence above 0"),
        ({"period": 3}, "manifold='angle'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        lc.ManifoldTV(**{"field": np.ones((4, 4, 3, 3)), "weight": 1} | changes)


def test_a_huge_weight_does_not_pass_for_rounding():
    ramp = np.linspace(1, 5, 30)[:, None, None] * np.eye(2)
    result = lc.ManifoldTV(ramp + 0.01 * np.cos(ramp**3), 1e14, "SPD", prior="hessian")
    assert result.solve(max_iter=20).gap > 0.9
