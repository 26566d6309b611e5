"""The proof by whole numbers against the optimum in exact fractions, with no slack."""

import numpy as np
import pytest

import liftcore as lc
from tests.labelling import exact_oracles as oracles

APART = np.array([[0, 1000], [1000, 0]])


@pytest.mark.parametrize(
    "problem",
    [
        {"cost": APART, "regularizer": lc.TV(1), "spacing": 0.1},
        {"cost": APART, "regularizer": lc.TV(1), "labels": [0.1, 1.1 - 2e-16]},
        {"cost": APART, "regularizer": lc.TV(1), "labels": [1e-20, 1]},
        {"cost": APART, "regularizer": lc.Huber(1, 0.1), "labels": [0, 1.05]},
        {"cost": APART + 2**45, "regularizer": lc.TV(1 - 2.0**-10)},
        {"cost": APART + 2**59 + 100, "regularizer": lc.TV(1)},
    ],
)
def test_an_energy_that_is_whole_only_after_rounding(problem):
    oracles.check(lc.Lifting, problem, 20, 1e-12)
