import numpy as np
import pytest

import liftcore as lc
from bench.motions import moving_discs
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from liftcore.tasks.flow.candidates import CandidateSolver
from tests.flow.test_candidates import random_problem


@pytest.mark.parametrize("grid", [(11, 19), (19, 9), (1, 5)])
def test_sweeps_are_those_of_the_cpu(grid, gpu, must_launch):
    must_launch("flow/candidates")
    problem = random_problem(0, grid, extreme=grid[0] == 19)
    with CandidateSolver(*problem, Cuda(gpu)) as solver:
        on_gpu, on_cpu = solver.solve(0, 3), CandidateSolver(*problem, Cpu(1)).solve(0, 3)
    assert (on_gpu.energy, on_gpu.lower_bound) == (on_cpu.energy, on_cpu.lower_bound)
    assert np.array_equal(on_gpu.solution, on_cpu.solution)


def test_the_flow_is_that_of_the_cpu():
    pair = moving_discs((32, 40), 8, {(12, 12): (11, 9)})[:2]
    on_cpu, on_gpu = (lc.optical_flow(*pair, device=device) for device in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0" and np.array_equal(on_gpu.solution, on_cpu.solution)
