import pytest

import liftcore as lc
from liftcore.core.regularizers import BoundaryLength
from tests.runtime.sanitizers import check, labelled, on_grids


@on_grids
@pytest.mark.parametrize("isotropic", [False, True])
def test_max_flow(grid, isotropic, layout):
    cost, mask, weight = labelled(grid, 5)
    term = lc.TV(weight, isotropic)
    for count in 2, 5:
        check(lc.ContinuousMaxFlow(cost[..., :count], term, mask=mask), 25)


@on_grids
def test_boundary_length(grid, layout):
    cost, mask, weight = labelled(grid, 5)
    check(lc.ContinuousMaxFlow(cost, BoundaryLength(weight), mask=mask), 25)
