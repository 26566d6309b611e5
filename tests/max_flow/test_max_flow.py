"""ContinuousMaxFlow against minimum cuts, cone programmes and the definition of a flow."""

import numpy as np
import pytest

import liftcore as lc
from tests.labelling import oracles
from tests.labelling.oracles import SMALL, TINY, checking_callback, random_case


def flow_solver(case, **options):
    return case.solver(lc.ContinuousMaxFlow, **options)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_bound_holds_against_brute_force_at_every_iteration(seed, isotropic):
    case = random_case(seed, *TINY[seed % len(TINY)], isotropic)
    check = checking_callback(case, oracles.brute_force_optimum(case), [])
    solver = flow_solver(case, inner_iterations=1 + seed % 5 // 3)
    for _ in range(40):
        check(solver.solve(tol=0, max_iter=1))
    check(solver.solve(tol=0, max_iter=500, callback=check))


@pytest.mark.parametrize("inner", [1, 3])
@pytest.mark.parametrize("seed", range(12))
def test_anisotropic_finds_the_minimum_cut(seed, inner, simd):
    case = random_case(seed, *SMALL[seed % len(SMALL)])
    optimum = oracles.max_flow_optimum(case)
    solver = flow_solver(case, inner_iterations=inner)
    result = solver.solve(1e-9, 50_000, callback=checking_callback(case, optimum, []))
    assert result.status == "converged"
    assert result.energy == pytest.approx(optimum, abs=1e-9)
    total_flow = solver.flows().through_labels[..., 0].sum()
    assert total_flow == pytest.approx(optimum, abs=1e-8 * (optimum - case.floor))


@pytest.mark.parametrize("inner", [1, 4])
@pytest.mark.parametrize("seed", range(8))
def test_isotropic_matches_the_cone_programme(seed, inner, simd):
    oracles.check_relaxation(seed, "cpu", lc.ContinuousMaxFlow, inner_iterations=inner)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("iterations", [0, 7])
@pytest.mark.parametrize("seed", range(12))
def test_flows_are_feasible_and_conserved(seed, iterations, isotropic):
    shapes = [*SMALL, ((9, 1, 9), 3), ((4, 4, 4), 2)]
    case = random_case(seed, *shapes[seed % len(shapes)], isotropic)
    solver = flow_solver(case)
    result = solver.solve(max_iter=iterations)
    oracles.check_flows(case, solver.flows(), result.lower_bound)


@pytest.mark.parametrize("labels", [2, 4])
def test_seeds_act_as_infinite_costs(labels):
    case = random_case(1, (13, 17), labels, plain=True)
    seeds = np.random.default_rng(1).integers(-8, labels, case.grid).clip(-1)
    before = case.cost.copy()
    result = flow_solver(case, seeds=seeds).solve(tol=1e-8)
    assert np.array_equal(case.cost, before)
    assert np.array_equal(result.solution[seeds >= 0], seeds[seeds >= 0])
    case.cost[(seeds[..., None] >= 0) & (seeds[..., None] != np.arange(labels))] = np.inf
    assert result.energy == pytest.approx(oracles.max_flow_optimum(case))


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("labels", [2, 5])
@pytest.mark.parametrize("weight", [0, 1e-320, 1e-30, 1e3, 1e12])
def test_extreme_weights(weight, labels, isotropic):
    cost = np.random.default_rng(1).random((9, 11, labels))
    result = lc.ContinuousMaxFlow(cost, lc.TV(weight, isotropic)).solve(tol=1e-4)
    best = cost.argmin(-1) if weight < 1 else cost.sum((0, 1)).argmin()
    assert np.all(result.solution == best)
    assert result.lower_bound <= result.energy


@pytest.mark.parametrize("labels", [2, 5])
def test_scaling_shifting_and_threads_change_nothing(labels):
    cost = np.random.default_rng(0).integers(0, 256, (150, 170, labels)) / 256
    plain = lc.ContinuousMaxFlow(cost, lc.TV(0.25), threads=1).solve()
    moved = lc.ContinuousMaxFlow(cost * 2.0**70 - 2.0**80, lc.TV(2.0**68), threads=2).solve()
    assert np.array_equal(plain.solution, moved.solution)
    assert (plain.iterations, plain.gap) == (moved.iterations, moved.gap)


@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 1, 1), (4, 5, 1), (6, 1, 2)])
def test_degenerate_shapes(shape):
    case = random_case(7, shape[:-1], shape[-1], plain=True)
    solver = flow_solver(case)
    result = solver.solve(tol=1e-9)
    assert result.energy == pytest.approx(oracles.brute_force_optimum(case))
    oracles.check_flows(case, solver.flows(), result.lower_bound)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"regularizer": lc.Quadratic(1)}, TypeError, "must be a liftcore.TV, got Quadratic"),
        ({"seeds": np.zeros((4, 3))}, ValueError, r"seeds must have the grid's shape \(3, 4\)"),
        (
            {"seeds": np.full((3, 4), 2)},
            ValueError,
            r"from 0 to 1, or -1 for none, got 2 at \(0, 0",
        ),
        ({"seeds": np.ones((3, 4), bool)}, TypeError, "seeds must hold label indices"),
        ({"seeds": np.ones((3, 4))}, ValueError, "seeds must be labels that cost allows"),
        ({"inner_iterations": 0}, ValueError, "inner_iterations must be 1 or more"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    cost = np.tile([0, np.inf], (3, 4, 1))
    with pytest.raises(error, match=message):
        lc.ContinuousMaxFlow(cost, **({"regularizer": lc.TV(1)} | options))
