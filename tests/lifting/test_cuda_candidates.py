"""The sweeps with the lanes across the labels, against their CPU twins. Integers: no tolerance."""

import pytest

from liftcore.runtime.buffers import on_host
from liftcore.solvers.lifting.candidates import CandidateLifting
from tests.lifting.test_candidates import random_problem


@pytest.mark.parametrize("grid", [(11, 19), (19, 9), (1, 5)])
def test_sweeps_are_those_of_the_cpu(grid, must_launch):
    must_launch("lifting/label_lanes")
    problem, outcomes = random_problem(0, grid, extreme=grid[0] == 19), []
    for device in "cpu", "cuda":
        with CandidateLifting(*problem, device) as solver:
            sweeps = solver._method.sweeps
            bounds = sweeps.run([0, 0, 25 / 32, 31 / 32], None)
            sweeps.offer(0)
            outcomes.append((bounds, on_host(sweeps.rounding).tolist(), solver._method.energy))
    assert outcomes[0] == outcomes[1]
