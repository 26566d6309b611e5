import itertools

import numpy as np
import pytest

import liftcore as lc
from bench.catalogue import noise
from tests.lifting.test_coarse_start import start_coarse_at_any_size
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


@on_grids
def test_terms_that_are_not_convex(grid, layout):
    cost, mask, weight = labelled(grid, 5)
    for term in (
        lc.Potts(weight),
        lc.TruncatedLinear(weight, 2),
        lc.TruncatedQuadratic(weight, 2),
        lc.Pairwise(weight, noise((5, 5))),
    ):
        solver = lc.Lifting(cost, term, [0, 1, 3, 4, 6], mask=mask)
        check(solver, 20)
        assert solver.marginals().values.shape == cost.shape


def test_wide_parabolas(layout):
    cost = (np.arange(300) - 299 * (noise((3, 4, 1)) > 0.5)) ** 2
    check(lc.Lifting(cost, lc.TruncatedQuadratic(0.01, 290)), 3)


@on_grids
def test_a_coarse_start(grid, layout, monkeypatch):
    start_coarse_at_any_size(monkeypatch)
    cost, mask, weight = labelled(grid, 5)
    check(lc.Lifting(cost, lc.TV(weight, False), mask=mask), 3)


@pytest.mark.parametrize("grid", [(2, 2), (3, 37), (9, 5)])
@pytest.mark.parametrize("labels", [12, 32, 45])
def test_bytes(grid, labels, monkeypatch):
    start_coarse_at_any_size(monkeypatch)
    cost = (255 * noise((*grid, labels))).astype(np.uint8)
    for each, limit in (cost, 1), (cost, 11), (cost.astype(float), 3):
        solver = lc.Lifting(each, lc.TruncatedLinear(20, limit), mask=noise(grid) < 0.9)
        check(solver, 3)
        assert solver.marginals().values.shape == cost.shape
        solver._method.sweeps = solver._method.sweeps.widen()
        check(solver, 2)
