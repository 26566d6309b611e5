"""Messages that start from coarser grids, and costs that are whole numbers."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from liftcore.solvers.labelling import exact_cut
from liftcore.solvers.lifting import coarse_start
from tests.labelling import oracles
from tests.labelling.oracles import checking_callback, random_case

SHAPES = [((9, 21), 5), ((14, 8), 19), ((5, 7, 6), 4), ((4, 37), 2)]


def start_coarse_at_any_size(monkeypatch):
    """Return a list that gets the lengths of each grid that is halved."""
    monkeypatch.setattr(exact_cut, "FEW_CELLS", 0)
    monkeypatch.setattr(coarse_start, "SHORTEST_AXIS", 3)
    monkeypatch.setattr(coarse_start, "FEWEST_PIXELS", 1)
    halved, seen = coarse_start.halved, []

    def recording(device, problem, *rest):
        seen.append(problem.lengths)
        return halved(device, problem, *rest)

    monkeypatch.setattr(coarse_start, "halved", recording)
    return seen


def check_against_the_cut(seed, monkeypatch, **place):
    seen, case = start_coarse_at_any_size(monkeypatch), random_case(seed, *SHAPES[seed % 4])
    optimum = oracles.max_flow_optimum(case)
    result = case.solver(**place).solve(1e-9, callback=checking_callback(case, optimum, []))
    assert seen
    assert result.energy - optimum <= 1e-9 * (optimum - case.floor)


def faint_terraces(side):
    rng = np.random.default_rng(0)
    truth = np.rint(3.5 + 60 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 12))
    return abs(truth[..., None] - np.arange(8)).clip(0, 2) + 12 * rng.random((side, side, 8))


def check_the_saving(side, monkeypatch, **place):
    cost, term = faint_terraces(side), lc.TV(6, False)
    start_coarse_at_any_size(monkeypatch)
    warm = lc.Lifting(cost, term, **place).solve(0, max_iter=4)
    monkeypatch.setattr(coarse_start, "FEWEST_PIXELS", np.inf)
    cold = lc.Lifting(cost, term, **place).solve(0, max_iter=4)
    assert warm.lower_bound > cold.lower_bound
    assert warm.gap < 0.7 * cold.gap


@pytest.mark.parametrize("seed", range(16))
def test_reaches_the_minimum_cut(seed, tiles, monkeypatch):
    check_against_the_cut(seed, monkeypatch)


@pytest.mark.parametrize("seed", range(4))
def test_isotropic_matches_the_cone_programme(seed, monkeypatch):
    seen = start_coarse_at_any_size(monkeypatch)
    oracles.check_relaxation(seed, "cpu")
    assert seen


def test_the_first_iterations_come_nearer(simd, monkeypatch):
    check_the_saving(131, monkeypatch)


@pytest.mark.parametrize("weight", [1, 7, 300])
def test_whole_numbers_are_proven_optimal_in_16_bits(weight):
    case = random_case(weight, (40, 50), 9, plain=True)
    case.cost = np.rint(3 * weight * case.cost)
    case.weights = [np.full(case.grid, float(weight))] * 2
    solver = case.solver()
    result = solver.solve(tol=0)
    assert result.status == "converged"
    assert result.energy == result.lower_bound == pytest.approx(oracles.max_flow_optimum(case))
    assert solver._method.sweeps.entry_bytes == 2
