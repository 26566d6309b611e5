import pytest

import liftcore as lc
from tests.labelling import oracles


@pytest.mark.parametrize("labels", [2, 5])
def test_max_flow_finds_the_minimum_cut(labels):
    case = oracles.random_case(1, (7, 9), labels)
    solver = case.solver(lc.ContinuousMaxFlow, device="cuda")
    result = solver.solve(
        1e-4, callback=oracles.checking_callback(case, oracles.max_flow_optimum(case), [])
    )
    assert (result.status, result.device) == ("converged", "cuda:0")
    oracles.check_flows(case, solver.flows(), result.lower_bound)
