"""One wild value or weight must not decide when a restoration is done."""

import numpy as np
import pytest

import liftcore as lc
from liftcore import operators

STEP = (np.arange(16) > 7) + np.random.default_rng(0).normal(0, 0.05, (16, 16))
SOLVERS = {
    "tv": lambda data, **more: lc.PrimalDual(data, lc.TV(0.05), **more),
    "tgv": lambda data, **more: lc.PrimalDual(data, lc.TGV(0.05, 0.1), **more),
    "half-quadratic": lambda data, **more: lc.HalfQuadratic(data, 0.05, **more),
    "newton": lambda data, **more: lc.SmoothingNewton(data, 0.05, q=1, **more),
}


def with_one(value, array=STEP):
    array = array.copy()
    array[3, 3] = value
    return array


@pytest.mark.parametrize("value", [-9999, -3.4e38, np.inf])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_value_without_confidence_is_as_good_as_missing(solver, value):
    confidence = with_one(0, np.ones(STEP.shape))
    left_out = SOLVERS[solver](with_one(value), confidence=confidence).solve()
    missing = SOLVERS[solver](with_one(np.nan)).solve()
    assert left_out.energy == pytest.approx(missing.energy, rel=1e-6)


def test_one_huge_weight_does_not_close_the_gap():
    weight = with_one(1e16, np.full(STEP.shape, 0.05))
    result = lc.PrimalDual(STEP, lc.TV(weight)).solve(max_iter=40)
    assert result.gap == pytest.approx(1 - result.lower_bound / result.energy)


def test_a_spike_does_not_end_the_smoothing_early():
    exact = lc.PrimalDual(with_one(255), lc.TV(0.6), fit="l1").solve(tol=1e-5)
    smoothed = lc.HalfQuadratic(with_one(255), 0.6, q=1).solve()
    assert smoothed.energy - exact.energy < 0.1


def test_an_offset_does_not_change_the_default_weight():
    blur = operators.Convolution(np.ones((3, 3)) / 9, STEP.shape)
    near, far = (lc.reconstruct(STEP + offset, blur, max_iter=1).weight for offset in (10, 1000))
    assert near == pytest.approx(far)
