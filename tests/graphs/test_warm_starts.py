"""`initial` and `update`, on grids and on graphs, and the indices that they go with."""

import numpy as np
import pytest

import liftcore as lc
from bench.catalogue import noise
from tests import exact
from tests.graphs import oracles
from tests.graphs.test_shapes_of_graphs import mesh

GRID = 24, 40


def problem(form, labels=5):
    """Return costs, and the other arguments."""
    labels = {"bytes": 32, "two labels": 2}.get(form, labels)
    cost, edges = mesh(GRID[0] * GRID[1], labels)
    if form == "edges":
        return cost, {"regularizer": lc.Potts(9), "edges": edges}
    cost = cost.reshape(*GRID, labels).astype("u1" if form == "bytes" else "f8")
    terms = {
        "TV": lc.TV(5, False),
        "isotropic": lc.TV(5),
        "Huber": lc.Huber(5, 2),
        "Lipschitz": lc.Lipschitz(1, False),
        "table": lc.Pairwise(9, 1 - np.eye(labels)),
    }
    more = {"stencil": {"connectivity": 2}, "strips": {"memory": 190_000}}.get(form, {})
    return cost, {"regularizer": terms.get(form, lc.Potts(12)), **more}


SUMS = ["Potts", "TV", "Lipschitz", "table", "bytes", "two labels", "edges", "stencil"]


@pytest.mark.parametrize("form", [*SUMS, "isotropic", "Huber", "strips"])
def test_no_answer_is_above_the_initial_one(form):
    cost, options = problem(form)
    best = lc.Lifting(cost, **options | {"memory": None}, rounding="best").solve(1e-5, 300)
    for initial in best.indices, best.solution:
        solver, seen = lc.Lifting(cost, **options, initial=initial), []
        start = solver.solve(max_iter=0)
        assert np.array_equal(start.indices, best.indices)
        assert start.energy == pytest.approx(best.energy, rel=1e-12)
        seen.append(solver.solve(max_iter=30, callback=seen.append))
        assert max(result.energy for result in seen) <= start.energy


def test_a_poor_or_forbidden_start_does_no_harm():
    cost, options = problem("edges")
    cost = cost * 1.0
    cost[7, 3] = np.inf
    expected = lc.Lifting(cost, **options).solve(0).energy
    assert lc.Lifting(cost, **options, initial=np.full(len(cost), 3)).solve(0).energy == expected


def test_initial_and_indices_follow_the_labels_and_the_mask():
    cost, options = problem("TV")
    labels, mask = np.array([-1, 0.5, 2, 7, 8]), noise(GRID) > 30
    first = lc.Lifting(cost, **options, labels=labels, mask=mask).solve()
    assert first.indices.dtype == np.int32 and np.array_equal(first.indices < 0, ~mask)
    assert np.array_equal(labels[first.indices][mask], first.solution[mask])
    for initial in first.indices, first.solution:
        again = lc.Lifting(cost, **options, labels=labels, mask=mask, initial=initial)
        assert np.array_equal(again.solve(max_iter=0).indices, first.indices)


def test_the_other_labelling_solvers_give_indices_and_the_rest_none():
    cost, options = problem("TV")
    result = lc.ContinuousMaxFlow(cost, **options).solve()
    assert np.array_equal(result.indices, result.solution)
    joint = lc.VectorLifting(cost[:6, :6, :4].reshape(6, 6, 2, 2), lc.TV(1, False, "l1")).solve()
    assert np.array_equal(joint.indices, joint.solution)
    assert lc.SublabelLifting(cost, lc.TV(1), np.arange(5), 3).solve(max_iter=2).indices is None
    assert lc.denoise(cost[..., 0], max_iter=2).indices is None


def check_update(form, device):
    cost, options = problem(form)
    changed = cost + (noise(cost.shape) < 20).astype(cost.dtype)
    fresh = lc.Lifting(changed, **options, device=device).solve(max_iter=200)
    solver = lc.Lifting(cost, **options, device=device)
    solver.solve(max_iter=200)
    solver.update(changed)
    assert solver.result is None
    first, last = solver.solve(0, 1), solver.solve(max_iter=200)
    assert first.iterations == 1 and first.history[0].iteration <= 1
    assert max(first.lower_bound, last.lower_bound) <= fresh.energy
    assert fresh.lower_bound <= last.energy <= fresh.energy + 1e-2 * abs(fresh.energy)
    again = lc.Lifting(changed, **options, initial=last.indices).solve(max_iter=0)
    assert again.energy == pytest.approx(last.energy, rel=1e-12)
    if form in SUMS and form != "two labels":  # the messages have stayed
        cold = lc.Lifting(changed, **options, device=device).solve(0, 1)
        assert fresh.energy - first.lower_bound < 0.5 * (fresh.energy - cold.lower_bound)


@pytest.mark.parametrize("form", [*SUMS, "isotropic", "Huber"])
def test_update_solves_the_new_costs_from_the_old_messages(form):
    check_update(form, "cpu")


@pytest.mark.parametrize("form", SUMS)
@pytest.mark.parametrize("scale", [1e-6, 0.37, 1e6])
def test_bounds_hold_after_costs_of_another_size(form, scale):
    cost, options = problem(form)
    solver = lc.Lifting(cost, **options)
    for new in scale * cost[::-1], cost:
        solver.solve(0, 30)
        solver.update(new)
        fresh, seen = lc.Lifting(new, **options).solve(max_iter=300), []
        last = solver.solve(max_iter=300, callback=seen.append)
        assert max(result.lower_bound for result in [*seen, last]) <= fresh.energy * (1 + 1e-12)
        assert fresh.lower_bound <= last.energy and last.gap < max(3 * fresh.gap, 2e-3)


def test_refused_costs_leave_the_solver_as_it_was():
    cost, options = problem("edges")
    solver = lc.Lifting(cost, **options)
    energy = solver.solve(0).energy
    with pytest.raises(ValueError, match=r"cost must keep the shape \(960, 5\), got \(959, 5\)"):
        solver.update(cost[1:])
    with pytest.raises(ValueError, match="cost must be finite or"):
        solver.update(cost * np.nan)
    assert solver.solve(0).energy == energy
    solver.close()
    with pytest.raises(RuntimeError, match="closed"):
        solver.update(cost)


def test_strips_cannot_be_updated():
    cost, options = problem("strips")
    with pytest.raises(ValueError, match="strips"):
        lc.Lifting(cost, **options).update(cost)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_labels_that_were_forbidden_before_an_update_count_after_it(kind, listed):
    for seed in range(0, 24, 2):
        case = (
            oracles.listed_case(seed, kind)
            if listed
            else oracles.stencil_case(seed, kind, (2, 3), 1)
        )
        cost = case.arguments["cost"]
        solver = case.solver(cost=np.where(np.arange(3) > 0, np.inf, cost))
        solver.solve(0, 5)
        solver.update(np.where(noise(cost.shape, seed=seed) * np.arange(3) > 150, np.inf, cost))
        solver.solve(0, 5)
        solver.update(cost)
        exact.check_bounds(exact.evaluations(solver, 50), case.optimum())


def test_the_units_follow_the_energy_down_after_an_update():
    term, edges = lc.Potts([1e15, 0.3]), [[0, 1], [1, 2]]
    solver = lc.Lifting([[np.inf, np.inf, 0], [1.1, 0, 0.5], [1, 0, 1]], term, edges=edges)
    solver.solve(0)
    solver.update([[0, 1.5, np.inf], [2, 0, 2], [1, 0, 1]])
    result = solver.solve()
    assert result.energy == 1.5 and result.gap <= 1e-3
