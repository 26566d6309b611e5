"""Bounds and energies on graphs and stencils, against all labellings."""

import numpy as np
import pytest

from tests.graphs import oracles
from tests.graphs.oracles import KINDS

pytestmark = pytest.mark.filterwarnings("ignore:.*is a guess")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("check", [oracles.check_lists, oracles.check_stencil])
def test_bounds_hold_and_the_optimum_is_found(check, kind):
    """Random tables are frustrated, so a solve may end in a local minimum."""
    found = [check(seed, kind, "cpu") for seed in range(12)]
    assert sum(found) >= (12 if kind in oracles.FORMULAS else 10)


@pytest.mark.parametrize("kind", ["Potts", "TV", "forbidden pairs"])
@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_each_build(seed, kind, simd):
    oracles.check_lists(seed, kind, "cpu")


@pytest.mark.parametrize("kind", ["Potts", "TV", "many tables"])
def test_min_marginals_on_a_path_are_exact(kind):
    case = oracles.listed_case(2, kind, nodes=6, labels=3, edges=5)
    ends = np.array([[3, 0], [3, 5], [1, 5], [1, 4], [2, 4]])
    edges = [(*pair, table) for pair, (*_, table) in zip(ends, case.edges, strict=True)]
    case = oracles.Case(case.arguments | {"edges": ends}, edges)
    every, total = case.energies()
    least = [[total[every[:, node] == label].min() for label in range(3)] for node in range(6)]
    solver = case.solver()
    solver.solve(0)
    assert solver.marginals().values == pytest.approx(least - total.min(), abs=1e-4)
