"""Ranks that each solve their rows in strips."""

import tracemalloc

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting.strip_passes import StripPasses
from tests import scenes
from tests.labelling import oracles
from tests.lifting.test_strips import TERMS, scene, thinnest_strips

pytestmark = pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")


@pytest.mark.parametrize("grid", [(70, 6), (40, 3, 4), (200,)])
@pytest.mark.parametrize("seed", range(4))
def test_each_figure_in_strips_is_true_of_the_exact_cut(grid, seed, world):
    case, seen = oracles.random_case(seed, grid, 6, plain=True), []
    with thinnest_strips():
        term = lc.TV(float(case.weights[0].flat[0]), False)
        solver = lc.Lifting(case.cost[world.rows(grid[0], seed)], term, comm=world.comm)
    solver.solve(1e-4, callback=lambda result: seen.append(result) or solver._method.passes > 5)
    optimum = oracles.max_flow_optimum(case)
    for each in [*seen[:: len(seen) // 8 + 1], seen[-1]]:
        assert each.energy == pytest.approx(case.energy(world.joined(each)), rel=1e-9)
    assert all(each.lower_bound <= optimum + 1e-9 * abs(optimum) for each in seen)
    assert seen[-1].gap < 0.05


@pytest.mark.parametrize("name", TERMS)
def test_a_budget_holds_and_strips_come_close_to_the_whole_solve(name, world, monkeypatch):
    monkeypatch.setattr("liftcore.runtime.cpu.pages.HUGE_PAGE", 2**40)  # so tracemalloc sees all
    (term, gap), cost = TERMS[name], scene((200 * world.size, 40))
    rows, whole = slice(200 * world.rank, 200 * (world.rank + 1)), lc.Lifting(cost, term)
    alone = whole.solve(3e-3)
    budget = 0.7 * whole._backend.budget._spent / world.size
    tracemalloc.start()
    # One rank's lack of memory turns all of them to strips.
    solver = lc.Lifting(cost[rows], term, comm=world.comm, memory=1e9 if world.rank else budget)
    result, peak = solver.solve(3e-3), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(solver._method, StripPasses) and (world.rank or peak < budget)
    assert result.lower_bound <= alone.energy and alone.lower_bound <= result.energy
    assert result.status == "converged" and result.gap < max(gap, 3e-3)
    assert np.mean(np.abs(world.joined(result) - alone.solution) <= 1) > 0.9
    (kind, values), expected = solver.marginals(), whole.marginals().values[rows]
    best = np.argmax if kind == "shares" else np.argmin
    assert np.mean(np.abs(best(values, -1) - best(expected, -1)) <= 1) > 0.9


def test_stereo_in_strips(world):
    left, right = scenes.box_pair()[:2]
    alone = lc.stereo(left, right, (0, 15))
    with thinnest_strips():
        shared = lc.stereo(left, right, (0, 15), comm=world.comm)
    assert shared.gap < 0.03 and np.mean(np.abs(shared.solution - alone.solution) < 0.5) > 0.95
