"""Lifting with quadratic, Huber and Lipschitz terms, against independent optima."""

import numpy as np
import pytest

import liftcore as lc
from tests.labelling.oracles import TINY, checking_callback
from tests.lifting import convex_oracles
from tests.lifting.convex_oracles import KINDS, convex_case

TERMS = [lc.Quadratic, lambda weight, **options: lc.Huber(weight, 1.5, **options)]


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(24))
def test_bound_holds_against_brute_force_at_every_iteration(seed, kind, isotropic):
    case = convex_case(seed, *TINY[seed % len(TINY)], kind, isotropic)
    check = checking_callback(case, convex_oracles.brute_force_optimum(case), [])
    solver = case.solver()
    for _ in range(30):
        check(solver.solve(tol=0, max_iter=1))
    check(solver.solve(tol=0, max_iter=200, callback=check))
    if kind == "quadratic" or not isotropic:
        assert solver.result.gap < 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_anisotropic_reaches_the_linear_programme(seed, kind, tiles):
    shape = [((30,), 19), ((9, 11), 6), ((3, 4), 18), ((3, 9, 4), 4), ((12, 12), 2), ((10, 3), 9)]
    case = convex_case(seed, *shape[seed], kind)
    optimum = convex_oracles.pairwise_optimum(case)
    result = case.solver().solve(tol=1e-8, callback=checking_callback(case, optimum, []))
    assert result.energy == pytest.approx(optimum, abs=1e-8 * (optimum - case.floor))
    assert result.relaxed_energy is result.relaxed_bound is None


@pytest.mark.parametrize("kind", ["huber", "lipschitz"])
@pytest.mark.parametrize("seed", range(8))
def test_isotropic_matches_the_cone_programme(seed, kind, simd):
    convex_oracles.check_relaxation(seed, kind, "cpu")


def test_the_isotropic_relaxation_does_not_bound_the_energy():
    """Which is why `relaxed_bound` is a field of its own."""
    case = convex_case(0, (3, 3), 3, "huber", isotropic=True, plain=True)
    result = case.solver().solve(tol=0, max_iter=500)
    assert (
        result.lower_bound <= convex_oracles.brute_force_optimum(case) < result.relaxed_bound - 0.1
    )


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(("factor", "shift"), [(2.0**-60, 0), (2.0**80, 0), (1, 2.0**20)])
def test_scaling_and_shifting_change_nothing(factor, shift, term, isotropic):
    cost = np.random.default_rng(0).integers(0, 256, (14, 19, 8)) / 256
    plain = lc.Lifting(cost, term(0.125, isotropic=isotropic)).solve()
    moved = lc.Lifting(cost * factor + shift, term(0.125 * factor, isotropic=isotropic)).solve()
    assert np.array_equal(plain.solution, moved.solution)
    assert plain.iterations == moved.iterations


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("weight", [0, 1e-320, 1e-30, 1e6, 1e40])
def test_extreme_weights(weight, term, isotropic):
    cost = np.random.default_rng(1).random((9, 11, 6))
    result = lc.Lifting(cost, term(weight, isotropic=isotropic)).solve(tol=1e-4)
    best = cost.argmin(-1) if weight < 1 else cost.sum((0, 1)).argmin()
    assert np.all(result.solution == best)


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_lipschitz_bound_of_one_step_allows_one_step(isotropic):
    labels = np.linspace(0, 1, 11)
    cost = np.abs(labels - np.tile(labels, (4, 1))[..., None])
    result = lc.Lifting(cost, lc.Lipschitz(0.1, isotropic), labels).solve()
    assert np.array_equal(result.solution, np.tile(labels, (4, 1)))


@pytest.mark.parametrize("isotropic", [False, True])
def test_seeds_that_break_the_lipschitz_bound_are_refused(isotropic):
    cost = np.zeros((3, 4, 9))
    cost[0, 0, 1:] = cost[0, 3, :-1] = np.inf
    with pytest.raises(ValueError, match=r"no labelling .* obeys the Lipschitz bound"):
        lc.Lifting(cost, lc.Lipschitz(2, isotropic))
    assert lc.Lifting(cost, lc.Lipschitz(3, isotropic)).solve(max_iter=50).energy == 0


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 1, 1), (4, 5, 1), (6, 1, 3)])
def test_degenerate_shapes(shape, kind, isotropic):
    case = convex_case(7, shape[:-1], shape[-1], kind, isotropic, plain=True)
    result = case.solver().solve(tol=1e-9)
    assert result.energy == pytest.approx(convex_oracles.brute_force_optimum(case))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lc.Huber(1, 0), "epsilon must be finite and above 0"),
        (lambda: lc.Lipschitz(-1), "bound must be finite and not negative"),
        (
            lambda: lc.Lifting(np.ones((3, 4, 2)), lc.Lipschitz([1, 2])),
            r"Lipschitz\(..., isotropic",
        ),
        (lambda: lc.Lifting(np.ones((3, 4, 2)), lc.Quadratic(1), [0, 1e200]), "overflows"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_huge_costs_work_like_forbidden_ones():
    rng = np.random.default_rng(0)
    cost, shunned = rng.random((20, 20, 8)), rng.random((20, 20, 8)) < 0.1
    huge, forbidden = (
        lc.Lifting(np.where(shunned, value, cost), lc.Lipschitz(1, False)).solve()
        for value in (1e6, np.inf)
    )
    assert huge.status == "converged"
    assert huge.energy == pytest.approx(forbidden.energy, rel=1e-3)


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1.4)])
def test_isotropic_lipschitz_beats_the_cube_inside_its_ball(spacing):
    cost = np.random.default_rng(0).random((24, 24, 16))
    cube = lc.Lifting(cost, lc.Lipschitz(3 / 2**0.5, False), spacing=spacing).solve(1e-6)
    ball = lc.Lifting(cost, lc.Lipschitz(3), spacing=spacing).solve(0, max_iter=400)
    u = ball.solution
    rises = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:]) / spacing[1]
    assert np.hypot(*rises).max() <= 3
    assert ball.lower_bound < ball.energy < cube.energy
