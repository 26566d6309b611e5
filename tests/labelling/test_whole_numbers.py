"""A gap below one proves the optimum where all energies are whole numbers, and only there."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.labelling.whole_numbers import quantum_of
from tests.labelling.oracles import TINY, max_flow_optimum, random_case
from tests.lifting.convex_oracles import brute_force_optimum
from tests.lifting.nonconvex_oracles import KINDS, nonconvex_case

COST = np.random.default_rng(0).integers(0, 40, (20, 21, 6))

SOLVERS = {
    "TV": lambda cost, **o: lc.Lifting(cost, lc.TV(3, False), **o),
    "Potts": lambda cost, **o: lc.Lifting(cost, lc.Potts(COST[..., 0] // 8), **o),
    "halves": lambda cost, **o: lc.Lifting(cost, lc.Quadratic(3, False), **o),
    "flow": lambda cost, **o: lc.ContinuousMaxFlow(cost, lc.TV(3, False), **o),
    "vectors": lambda cost, **o: lc.VectorLifting([cost, cost[::-1]], lc.Potts(3), **o),
}


@pytest.mark.parametrize("dtype", ["u1", "i8", "f4"])
@pytest.mark.parametrize("name", SOLVERS)
def test_the_solve_stops_with_no_gap(name, dtype):
    result = SOLVERS[name](COST.astype(dtype)).solve(tol=0)
    assert (result.status, result.gap, result.lower_bound) == ("converged", 0, result.energy)
    assert result.iterations < 400


def test_the_proven_energy_is_the_minimum_cut():
    case = random_case(0, COST.shape[:-1], 6, plain=True)
    case.cost, case.weights = COST, [np.full(case.grid, 3)] * 2
    assert case.solver().solve(tol=0).lower_bound == max_flow_optimum(case)


@pytest.mark.parametrize("name", SOLVERS)
def test_one_fraction_forbids_the_proof_unless_it_is_masked(name):
    cost, mask = COST.astype(float), np.ones(COST.shape[:-1], bool)
    cost[-1, -1, -1] += 0.3
    mask[[0, -1], -1] = False
    assert SOLVERS[name](cost).solve(0, max_iter=60).gap > 0
    assert SOLVERS[name](cost, mask=mask).solve(0).gap == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(36))
def test_no_proof_is_false(seed, kind):
    """Energies are small here, so gaps are below one long before the optimum is found."""
    case, rng = nonconvex_case(seed, *TINY[seed % 6], kind), np.random.default_rng(seed)
    finer = 1 / rng.choice([1, 1, 2, 3, 8], 5)
    case.cost, case.table = np.round(case.cost), np.round(2 * case.table) * finer[0]
    case.weights = [np.ceil(weight) * finer[1] for weight in case.weights]
    case.labels = np.cumsum(rng.integers(1, 3, len(case.labels))) * finer[2]
    case.spacing, case.limit = np.full(len(case.grid), 1 / finer[3]), 3 * finer[4]
    optimum = brute_force_optimum(case)
    assert all(r.lower_bound <= optimum + 1e-12 for r in case.solver().solve(0).history)


def test_the_quantum_is_the_largest_power_of_two_that_divides_all():
    found = [quantum_of(np.array(v, float)) for v in ([0], [12, -40], [3, 0.75], [2.0**70])]
    assert found == [np.inf, 4, 0.25, 2.0**70]
