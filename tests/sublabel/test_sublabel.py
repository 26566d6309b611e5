"""SublabelLifting against cone programmes, exhaustive search and the other solvers."""

import cvxpy
import numpy as np
import pytest

import liftcore as lc
from tests.labelling import oracles
from tests.labelling.oracles import random_case
from tests.sublabel import oracles as sublabel_oracles
from tests.sublabel.oracles import sublabel_case

both_costs = pytest.mark.parametrize("pieces", [False, True])
both_terms = pytest.mark.parametrize("isotropic", [False, True])


@both_costs
@both_terms
@pytest.mark.parametrize("seed", range(8))
def test_matches_the_cone_programme(seed, isotropic, pieces, simd):
    sublabel_oracles.check_relaxation(seed, pieces, isotropic, "cpu")


@both_costs
@both_terms
@pytest.mark.parametrize("seed", range(16))
def test_no_searched_answer_is_below_the_bound(seed, isotropic, pieces):
    case = sublabel_case(seed, [(4,), (2, 2)][seed % 2], 4 if pieces else 7, pieces, isotropic)
    searched, solver = sublabel_oracles.searched_energy(case, 7), case.solver()
    for iterations in [0, *[1] * 30, 100, 1000]:
        result = solver.solve(tol=0, max_iter=iterations)
        assert result.lower_bound <= min(searched + 1e-11, result.energy)
        assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_an_interval_for_each_step_is_plain_lifting(seed):
    case = random_case(seed, (11, 13), 6)
    optimum = oracles.max_flow_optimum(case)
    solver = lc.SublabelLifting(
        case.cost, case.regularizer(), case.labels, 5, case.spacing, case.mask
    )
    result = solver.solve(tol=1e-7, max_iter=50_000)
    assert result.lower_bound <= optimum
    assert result.energy == pytest.approx(optimum, abs=1e-5 * (optimum - case.floor))


@pytest.mark.parametrize("intervals", [1, 3, 7])
def test_a_convex_cost_is_solved_exactly_with_any_intervals(intervals):
    image = np.random.default_rng(0).random((9, 10))
    u = cvxpy.Variable(image.shape)
    variation = sum(cvxpy.sum(cvxpy.abs(cvxpy.diff(u, axis=axis))) for axis in (0, 1))
    optimum = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u - image) + 0.2 * variation)).solve()
    cost = lc.QuadraticPieces(1, -2 * image[..., None], image[..., None] ** 2)
    labels = np.linspace(0, 1, intervals + 1)
    result = lc.SublabelLifting(cost, lc.TV(0.2, False), labels).solve(tol=1e-7, max_iter=50_000)
    assert result.energy == pytest.approx(optimum, rel=1e-4)
    assert result.gap < 1e-6
    assert np.allclose(result.solution, u.value, atol=2e-3)


@both_costs
@pytest.mark.parametrize("weight", [0, 1e-320, 1e-30, 1e3, 1e12])
def test_extreme_weights(weight, pieces):
    image, labels = np.random.default_rng(1).random((9, 11, 1)), np.linspace(0, 1, 201)
    cost = lc.QuadraticPieces(1, -2 * image, image**2) if pieces else (labels - image) ** 2
    solver = lc.SublabelLifting(cost, lc.TV(weight), labels[::50] if pieces else labels)
    best = image[..., 0] if weight < 1 else image.mean()
    assert np.allclose(solver.solve(tol=1e-4).solution, best, atol=0.005)


def test_scaling_shifting_and_threads_change_nothing():
    cost = np.random.default_rng(0).integers(0, 256, (90, 110, 20)) / 256
    plain = lc.SublabelLifting(cost, lc.TV(1 / 32), intervals=3, threads=1).solve()
    moved = lc.SublabelLifting(
        cost * 2.0**70 - 2.0**80, lc.TV(2.0**65), intervals=3, threads=2
    ).solve()
    assert np.array_equal(plain.solution, moved.solution)
    assert (plain.iterations, plain.gap) == (moved.iterations, moved.gap)


@both_costs
def test_masked_pixels_may_hold_anything(pieces):
    case = sublabel_case(8, (20, 40), 4, pieces, plain=True)
    case.mask[5:9] = case.mask[:, 8:30] = False
    clean = case.solver().solve()
    (case.pieces[0] if pieces else case.cost)[~case.mask] = np.nan
    assert np.array_equal(clean.solution, case.solver().solve().solution, equal_nan=True)
    case.mask[:] = False
    assert case.solver().solve().energy == 0


@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 1, 1), (4, 5, 1), (6, 1, 2)])
def test_degenerate_shapes(shape):
    case = random_case(7, shape[:-1], shape[-1], plain=True)
    result = lc.SublabelLifting(case.cost, case.regularizer()).solve(tol=1e-8)
    assert result.energy == pytest.approx(oracles.brute_force_optimum(case))


ONES = np.ones((3, 4, 2))


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        (np.ones((3, 5)), {"intervals": 5}, "intervals must be at most 4 for 5 labels"),
        (np.ones((3, 5)), {"intervals": 0}, "intervals must be 1 or more"),
        (np.ones((3, 5)), {"intervals": [0, 1.5, 4]}, r"among the labels, got 1.5 at \(1,\)"),
        (
            np.ones((3, 5)),
            {"intervals": [0, 3]},
            "increase from the first label, 0, to the last, 4",
        ),
        (lc.QuadraticPieces(-ONES, 0, 0), {}, "cost.a must be finite and not negative"),
        (lc.QuadraticPieces(ONES, np.nan, 0), {}, "cost.b must be finite"),
        (lc.QuadraticPieces(ONES, 0, np.inf), {}, r"forbids every label at pixel \(0, 0\)"),
        (lc.QuadraticPieces(ONES, [1, 2, 3], 0), {}, "must broadcast"),
        (lc.QuadraticPieces(ONES, 0, 0), {"labels": [0, 1]}, "one value for each of the 3 labels"),
        (lc.QuadraticPieces(ONES, 0, 0), {"intervals": 1}, "match the 2 pieces"),
        (lc.QuadraticPieces(ONES, 0, 0), {"labels": [0, 1, 1e200]}, "overflows"),
    ],
)
def test_bad_arguments_are_named(cost, options, message):
    with pytest.raises(ValueError, match=message):
        lc.SublabelLifting(cost, lc.TV(1), **options)


@pytest.mark.parametrize("offset", [1e6, 1e7])
def test_the_gap_shows_lost_digits(offset):
    image = np.random.default_rng(0).random((20, 20, 1)) + offset
    cost = lc.QuadraticPieces(1, -2 * image, image**2)
    assert lc.SublabelLifting(cost, lc.TV(0.1, False), [offset, offset + 1]).solve().gap > 0.1


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("stiff", [10, 100])
def test_one_stiff_pixel_does_not_stall_the_rest(stiff, isotropic):
    cost, weight = np.random.default_rng(0).random((20, 20, 8)), np.full((20, 20), 0.1)
    weight[5, 5] = stiff
    result = lc.SublabelLifting(cost, lc.TV(weight, isotropic)).solve()
    assert result.status == "converged"
    assert result.lower_bound <= lc.Lifting(cost, lc.TV(weight, isotropic)).solve().energy
