"""The proof by whole numbers against the optimum in exact fractions, with no slack."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.core.loop import Figures
from tests.labelling import exact_oracles as oracles

APART = np.array([[0, 1000], [1000, 0]])
TABLE = np.array([[-1, -1e-20, 1], [1, 1, 1], [1, 1, 1]])


@pytest.mark.parametrize(
    "problem",
    [
        {"cost": APART, "regularizer": lc.TV(1), "spacing": 0.1},
        {"cost": APART, "regularizer": lc.TV(1), "labels": [1e-20, 1]},
        {"cost": APART, "regularizer": lc.Huber(1, 0.1), "labels": [0, 1.05]},
        {"cost": oracles.forced([0, 1], 3), "regularizer": lc.Pairwise(1, TABLE)},
        {"cost": APART + 2**45, "regularizer": lc.TV(1 - 2.0**-10)},
        {"cost": APART + 2**59 + 100, "regularizer": lc.TV(1)},
    ],
)
def test_an_energy_that_is_whole_only_after_rounding(problem):
    oracles.check(lc.Lifting, problem, 20)


def test_a_gap_that_is_below_one_only_by_rounding_proves_nothing():
    proof, open_gap = lc.Lifting(APART, lc.TV(1))._proof, Figures(10.0, 9.0, 0.1, None, None, 0.1)
    proof.observe(np.nextafter(10, 0), 9.0)
    assert proof.applied(open_gap, 0.0) == open_gap
    proof.observe(10.0, 9.001)
    assert proof.applied(open_gap, 0.0).lower_bound == 10
