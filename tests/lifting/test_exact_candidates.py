"""The bound over candidate motions against enumeration in whole numbers."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from liftcore.solvers.lifting.candidates import CandidateLifting
from tests import exact
from tests.lifting.test_candidates import energies, random_problem


@pytest.mark.parametrize("grid", [(1, 4), (4, 1), (2, 2)])
def test_no_bound_is_above_the_least_energy(grid):
    choices = np.array([*itertools.product(range(4), repeat=4)]).reshape(-1, *grid)
    for seed in range(6):
        problem = random_problem(seed, grid, 4, extreme=seed % 2)
        results = exact.evaluations(CandidateLifting(*problem, "cpu"), 20)
        exact.check_bounds(results, Fraction(int(energies(problem, choices).min())), 0.1)
