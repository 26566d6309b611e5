"""Graphs and stencils on the GPU."""

import numpy as np
import pytest

import liftcore as lc
from tests.graphs import oracles
from tests.graphs.test_shapes_of_graphs import check_star, mesh
from tests.graphs.test_warm_starts import check_update

pytestmark = pytest.mark.filterwarnings("ignore:.*is a guess")


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("check", [oracles.check_lists, oracles.check_stencil])
def test_bounds_hold_and_the_optimum_is_found(check, kind):
    first = oracles.KINDS.index(kind)
    found = [check(seed, kind, "cuda") for seed in range(first, first + 3)]
    assert sum(found) >= (3 if kind in oracles.FORMULAS else 2)


@pytest.mark.parametrize("term", [lc.Potts(9), lc.TV(4, False), lc.TruncatedQuadratic(4, 2)])
@pytest.mark.parametrize("grid", [None, (19, 37), (5, 6, 18)])
def test_it_agrees_with_the_cpu(grid, term):
    cost, edges = mesh(600, 5)
    where = {"edges": edges} if grid is None else {"connectivity": len(grid)}
    cost = cost if grid is None else np.resize(cost, (*grid, 5))
    solvers = [lc.Lifting(cost, term, device=device, **where) for device in ("cpu", "cuda")]
    on_cpu, on_gpu = (solver.solve(max_iter=300) for solver in solvers)
    assert on_gpu.device.startswith("cuda") and on_gpu.gap < max(2 * on_cpu.gap, 1e-3)
    assert on_gpu.lower_bound <= on_cpu.energy and on_cpu.lower_bound <= on_gpu.energy
    assert np.mean(solvers[1].marginals().values.argmin(-1) == on_gpu.indices) > 0.9


def test_a_hub():
    check_star(300, 4, "cuda")


@pytest.mark.parametrize("form", ["Potts", "table", "edges", "stencil"])
def test_update(form):
    check_update(form, "cuda")
