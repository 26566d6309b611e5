import numpy as np
import pytest

import liftcore as lc
from tests.graphs import oracles
from tests.graphs.test_shapes_of_graphs import check_star, mesh
from tests.runtime.sanitizers import check

pytestmark = pytest.mark.filterwarnings("ignore:.*is a guess")


@pytest.mark.parametrize("kind", ["Potts", "TV", "forbidden pairs"])
@pytest.mark.parametrize("labels", [2, 5])
def test_lists_and_stencils(kind, labels):
    cases = [oracles.listed_case(seed, kind, 12, labels, 30) for seed in (1, 2)]
    cases += [oracles.stencil_case(len(g), kind, g, len(g), labels) for g in [(4, 5), (3, 3, 4)]]
    for case in cases:
        solver = case.solver()
        check(solver, 60)
        solver.update(2 * case.arguments["cost"])
        check(solver, 3)
        assert solver.marginals().values.shape == case.arguments["cost"].shape


def test_parts_a_hub_and_no_edges():
    cost, edges = mesh(3000, 3)
    check(lc.Lifting(cost, lc.Potts(9), edges=edges), 3)
    check(lc.Lifting(cost, lc.Pairwise(1, np.eye(3)), edges=[]), 3)
    check_star(200, 3, "cpu")
