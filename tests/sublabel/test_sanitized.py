import pytest

import liftcore as lc
from bench.catalogue import noise
from tests.runtime.sanitizers import check, labelled, on_grids


@on_grids
@pytest.mark.parametrize("isotropic", [False, True])
def test_sublabels(grid, isotropic, layout):
    cost, mask, weight = labelled(grid, 5)
    term = lc.TV(weight, isotropic)
    check(lc.SublabelLifting(cost, term, intervals=2, mask=mask), 25)
    check(lc.SublabelLifting(lc.QuadraticPieces(1, -noise(cost.shape) / 9, 0), term, mask=mask), 25)


@on_grids
@pytest.mark.parametrize("samples", [3, 40, 300])
def test_cells_and_their_sweep(grid, samples):
    cost, mask, weight = labelled(grid, samples)
    check(lc.SublabelLifting(cost, lc.TruncatedLinear(weight, 9), mask=mask), 60)
