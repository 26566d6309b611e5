import pytest

from tests.labelling.test_whole_numbers import COST, SOLVERS


@pytest.mark.parametrize("fraction", [0, 0.3])
def test_only_whole_costs_prove_the_optimum(fraction):
    cost = COST.astype("f4")
    cost[-1, -1, -1] += fraction
    result = SOLVERS["Potts"](cost, device="cuda").solve(0, max_iter=40)
    assert result.energy - result.lower_bound < 1 and (result.gap == 0) == (fraction == 0)
