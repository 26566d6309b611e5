"""The bound over candidate motions against enumeration in whole numbers, in the task's unit."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from liftcore.runtime.cpu import Cpu
from liftcore.tasks.flow.candidates import CandidateSolver
from liftcore.tasks.flow.truncated import FINENESS
from tests import exact
from tests.flow.test_candidates import energies, random_problem


@pytest.mark.parametrize("grid", [(1, 4), (4, 1), (2, 2)])
def test_no_bound_is_above_the_least_energy(grid):
    choices = np.array([*itertools.product(range(4), repeat=4)]).reshape(-1, *grid)
    for seed in range(6):
        problem = random_problem(seed, grid, 4, extreme=seed % 2)
        results = exact.evaluations(CandidateSolver(*problem, Cpu(1), 1 / FINENESS), 20)
        exact.check_bounds(results, Fraction(int(energies(problem, choices).min()), FINENESS), 0.1)
