"""The solver's answers and bounds against independent optima."""

import numpy as np
import pytest

import liftcore as lc
from tests.labelling import oracles
from tests.labelling.oracles import SMALL, TINY, checking_callback, random_case


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", range(36))
def test_bound_holds_against_brute_force_at_every_iteration(seed, isotropic):
    case = random_case(seed, *TINY[seed % len(TINY)], isotropic)
    seen = []
    check = checking_callback(case, oracles.brute_force_optimum(case), seen)
    solver = case.solver()
    check(solver.solve(max_iter=0))
    for _ in range(60):
        check(solver.solve(tol=0, max_iter=1))
    check(solver.solve(tol=0, max_iter=300, callback=check))


@pytest.mark.parametrize("seed", range(24))
def test_anisotropic_reaches_the_minimum_cut(seed, tiles):
    case = random_case(seed, *SMALL[seed % len(SMALL)])
    optimum, seen = oracles.max_flow_optimum(case), []
    result = case.solver().solve(tol=1e-9, callback=checking_callback(case, optimum, seen))
    assert seen
    assert result.status == "converged"
    assert result.energy - optimum <= 1e-9 * (optimum - case.floor)
    assert result.residual == result.gap <= 1e-9
    assert result.relaxed_energy is None


@pytest.mark.parametrize("seed", range(12))
def test_isotropic_matches_the_cone_programme(seed, tiles):
    oracles.check_relaxation(seed, "cpu")


def test_gap_and_residual_follow_their_formulas():
    case = random_case(3, (12, 14), 5, isotropic=True, plain=True)
    result = case.solver().solve()
    for figure, upper in (result.gap, result.energy), (result.residual, result.relaxed_energy):
        assert figure == pytest.approx((upper - result.lower_bound) / (upper - case.floor))
    assert result.residual <= 1e-3 < result.gap


def test_a_chain_is_solved_in_one_iteration():
    case = random_case(0, (500,), 12, plain=True)
    result = case.solver().solve()
    assert result.iterations == 1
    assert result.energy == pytest.approx(oracles.max_flow_optimum(case))


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(("factor", "shift"), [(2.0**-60, 0), (1e-3, 5), (1e25, 0), (1, -1e6)])
def test_scaling_and_shifting_change_nothing(factor, shift, isotropic):
    rng = np.random.default_rng(0)
    cost = rng.random((24, 30, 8))
    offsets = shift * rng.random((24, 30, 1))
    plain = lc.Lifting(cost, lc.TV(0.1, isotropic)).solve()
    moved = lc.Lifting(cost * factor + offsets, lc.TV(0.1 * factor, isotropic)).solve()
    assert np.array_equal(plain.solution, moved.solution)
    assert plain.iterations == moved.iterations
    assert moved.gap == pytest.approx(plain.gap, rel=1e-3)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e12])
def test_a_huge_weight_gives_the_best_constant(weight, isotropic):
    cost = np.random.default_rng(1).random((9, 11, 6))
    totals = cost.sum((0, 1))
    result = lc.Lifting(cost, lc.TV(weight, isotropic)).solve(tol=1e-5)
    assert np.all(result.solution == totals.argmin())
    assert result.lower_bound <= totals.min()


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [0, 1e-320, 1e-30])
def test_a_vanishing_weight_gives_the_cheapest_labels(weight, isotropic):
    cost = np.random.default_rng(2).normal(size=(9, 11, 6))
    result = lc.Lifting(cost, lc.TV(weight, isotropic)).solve(max_iter=100)
    assert np.array_equal(result.solution, cost.argmin(-1))
    assert result.lower_bound <= cost.min(-1).sum()
    assert result.lower_bound == pytest.approx(result.energy)


@pytest.mark.parametrize("isotropic", [False, True])
def test_huge_costs_act_as_infinite_ones(isotropic):
    case = random_case(4, (15, 17), 5, isotropic, plain=True)
    seeds = np.random.default_rng(4).random(case.cost.shape) < 0.3
    seeds[..., 2] = False
    results = []
    for high in 1e15, 1e300, np.inf:
        case.cost[seeds] = high
        results.append(case.solver().solve(tol=1e-5))
    for result in results:
        assert np.array_equal(result.solution, results[-1].solution)
        assert result.lower_bound == pytest.approx(results[-1].lower_bound)


def test_hard_edges_among_soft_ones():
    case = random_case(5, (14, 15), 5, plain=True)
    case.weights[1][3:9, 2:12] = 1e11
    result = case.solver().solve(tol=1e-7)
    assert np.all(np.diff(result.solution[3:9, 2:13]) == 0)
    case.weights[1][3:9, 2:12] = 1e4  # as hard, and within the oracle's precision
    optimum = oracles.max_flow_optimum(case)
    assert result.lower_bound <= optimum
    assert result.energy == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("isotropic", [False, True])
def test_many_labels(isotropic, simd):
    """More than the 16-bit range allows at full capacity, and than the pairwise hull takes."""
    labels = np.linspace(0, 1, 2500)
    data = np.random.default_rng(6).random((3, 4))
    case = random_case(0, data.shape, 2, isotropic, plain=True)
    case.cost, case.labels = (labels - data[..., None]) ** 2 * 4, labels
    result = case.solver().solve()
    assert result.energy == pytest.approx(case.energy(result.solution))
    if not isotropic:
        assert result.lower_bound <= oracles.max_flow_optimum(case)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 3), (1, 1, 1, 1), (4, 5, 1), (6, 1, 3)])
def test_degenerate_shapes(shape, isotropic):
    case = random_case(7, shape[:-1], shape[-1], isotropic, plain=True)
    result = case.solver().solve(tol=1e-9)
    assert result.solution.shape == shape[:-1]
    assert result.energy == pytest.approx(oracles.brute_force_optimum(case))


@pytest.mark.parametrize("isotropic", [False, True])
def test_masked_pixels_may_hold_anything(isotropic):
    case = random_case(8, (20, 70), 4, isotropic, plain=True)
    case.mask[5:9] = case.mask[:, 16:50] = False  # whole tiles, and a split
    clean = case.solver().solve(tol=1e-5)
    case.cost[~case.mask] = np.nan
    dirty = case.solver().solve(tol=1e-5)
    assert np.array_equal(clean.solution, dirty.solution, equal_nan=True)
    assert dirty.energy == pytest.approx(case.energy(dirty.solution))
    case.mask[:] = False
    empty = case.solver().solve()
    assert (empty.energy, empty.gap, empty.status) == (0, 0, "converged")
