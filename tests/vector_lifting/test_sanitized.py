import itertools

import pytest

import liftcore as lc
from liftcore.core.regularizers import COUPLINGS
from tests.runtime.sanitizers import (
    check,
    labelled,
    on_grids,
    terms,
)


@on_grids
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_vectors(grid, coupling):
    cost, mask, weight = labelled(grid, 3, 5)
    for joint, term in zip(itertools.cycle([True, False]), terms(weight, True, coupling=coupling)):
        costs = cost if joint else [cost[..., 0, :], cost[..., 0]]
        check(lc.VectorLifting(costs, term, mask=mask), 16)
