import numpy as np
import pytest

import liftcore as lc
from tests.multigrid.test_multigrid import problem
from tests.runtime.test_mpi import check_on_ranks


@pytest.mark.parametrize("seed, boundary", [(1, "dirichlet"), (7, "neumann")])
def test_cycles_agree(seed, boundary, must_launch, cycles_only):
    rhs, options = problem(seed)
    must_launch("multigrid/multigrid")
    for chosen in options, {}:
        on_cpu, on_gpu = (
            lc.Multigrid(rhs, boundary, device=device, **chosen).solve(0, max_iter=2)
            for device in ("cpu", "cuda")
        )
        assert on_gpu.device == "cuda:0"
        np.testing.assert_allclose(on_gpu.solution, on_cpu.solution, atol=1e-10)
        assert on_gpu.residual == pytest.approx(on_cpu.residual, rel=1e-6)


def test_two_ranks_with_a_gpu_each():
    check_on_ranks(2, "tests/runtime/ranks/test_gpus.py")
