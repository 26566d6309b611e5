import numpy as np
import pytest

import liftcore as lc
from tests.nonconvex.test_nonconvex import build


@pytest.mark.parametrize("kind, seed", [(lc.HalfQuadratic, 0), (lc.SmoothingNewton, 1)])
def test_conjugate_gradients_agree(kind, seed, must_launch):
    must_launch("nonconvex/diffusion")
    on_cpu, on_gpu = (build(kind, seed, device=d).solve(0, max_iter=3) for d in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0"
    np.testing.assert_allclose(on_gpu.solution, on_cpu.solution, atol=1e-8)
