"""Whole solves on the GPU, against independent optima and against the CPU."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting import cuda_layouts
from tests.labelling import oracles
from tests.labelling.oracles import SMALL, TINY, checking_callback, random_case
from tests.lifting import convex_oracles, test_coarse_start
from tests.lifting.convex_oracles import KINDS


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_bound_holds_against_brute_force_at_every_iteration(seed, isotropic):
    case = random_case(seed, *TINY[seed % len(TINY)], isotropic)
    check = checking_callback(case, oracles.brute_force_optimum(case), [])
    with case.solver(device="cuda") as solver:
        for iterations in [0] + [1] * 40 + [120]:
            check(solver.solve(tol=0, max_iter=iterations))


@pytest.mark.parametrize("seed", range(18))
def test_anisotropic_reaches_the_minimum_cut(seed):
    case = random_case(seed, *SMALL[seed % len(SMALL)])
    optimum = oracles.max_flow_optimum(case)
    result = case.solver(device="cuda").solve(1e-9, callback=checking_callback(case, optimum, []))
    assert (result.status, result.device) == ("converged", "cuda:0")
    assert result.energy - optimum <= 1e-9 * (optimum - case.floor)


@pytest.mark.parametrize("seed", range(8))
def test_isotropic_matches_the_cone_programme(seed):
    oracles.check_relaxation(seed, "cuda")


def test_the_warm_start_survives_the_stripes(monkeypatch):
    """Messages that cross from the last colour to the first have the other sign."""
    case = random_case(0, (20, 40), 6, isotropic=True, plain=True)
    monkeypatch.setattr(cuda_layouts, "stripe_period", lambda lengths: 3)
    on_cpu, on_gpu = (case.solver(device=d).solve(0, max_iter=26) for d in ("cpu", "cuda"))
    assert on_gpu.residual < 1.3 * on_cpu.residual


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [0, 1e-30, 0.3, 1e12])
@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 1, 1), (4, 5, 1), (3, 1, 2, 3), (2, 3, 4)])
def test_degenerate_problems(shape, weight, isotropic):
    case = random_case(7, shape[:-1], shape[-1], isotropic, plain=True)
    case.weights = [np.full(case.grid, float(weight))] * len(case.grid)
    on_cpu, on_gpu = (case.solver(device=d).solve(1e-5, max_iter=500) for d in ("cpu", "cuda"))
    assert np.array_equal(on_gpu.solution, on_cpu.solution)
    assert on_gpu.status == on_cpu.status


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_order_of_threads_changes_nothing(isotropic, emulation):
    def figures(mode):
        emulation.set("MODE", mode)
        result = random_case(2, (23, 41), 7, isotropic).solver(device="cuda").solve(0, max_iter=50)
        return result.solution.tobytes(), result.energy, result.lower_bound, result.residual

    assert figures("plain") == figures("shuffled") == figures("shuffled")


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, r"NaN at \(2, 3, 1\)"), (-np.inf, r"-inf at \(2, 3, 1\)")]
)
def test_bad_costs_are_named(value, message):
    cost = np.zeros((5, 6, 4))
    cost[2, 3, 1] = value
    with pytest.raises(ValueError, match=message):
        lc.Lifting(cost, lc.TV(1), device="cuda")


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_convex_bound_holds_against_brute_force(seed, kind, isotropic):
    case = convex_oracles.convex_case(seed, (2, 3), 4, kind, isotropic)
    check = oracles.checking_callback(case, convex_oracles.brute_force_optimum(case), [])
    with case.solver(device="cuda") as solver:
        for iterations in [0] + [1] * 10 + [60]:
            check(solver.solve(tol=1e-5, max_iter=iterations))
    assert solver.result.gap <= 1e-5 or (isotropic and kind != "quadratic")


@pytest.mark.parametrize("seed", range(8))
def test_a_coarse_start_reaches_the_minimum_cut(seed, monkeypatch):
    test_coarse_start.check_against_the_cut(seed, monkeypatch, device="cuda")


def test_a_coarse_start_comes_nearer(monkeypatch):
    test_coarse_start.check_the_saving(67, monkeypatch, device="cuda")
