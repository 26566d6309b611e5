import itertools

import pytest

import liftcore as lc
from bench.catalogue import noise
from tests.runtime.sanitizers import (
    check,
    labelled,
    on_grids,
    terms,
)


@on_grids
@pytest.mark.parametrize("isotropic", [False, True])
def test_labels(grid, isotropic, layout):
    cost, mask, weight = labelled(grid, 5)
    for term, labels in zip(terms(weight, isotropic), itertools.cycle([None, [0, 1, 3, 4, 6]])):
        check(lc.Lifting(cost, term, labels, mask=mask), 50 if isotropic else 6)
    check(lc.Lifting(noise(cost.shape), lc.TV(9, isotropic), [0, 1, 3, 4, 6]), 6)
