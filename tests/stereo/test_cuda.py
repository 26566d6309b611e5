import numpy as np
import pytest

import liftcore as lc
from liftcore.tasks.stereo import cpu as cpu_stereo, cuda as cuda_stereo
from tests import scenes


@pytest.mark.parametrize("search", [range(5), range(-40, 37), range(60, 140)])
def test_stereo_costs_agree(search, gpu, must_launch):
    """To 1e-6: either device may fuse multiplications with additions."""
    must_launch("stereo/cost")
    rng = np.random.default_rng(0)
    left, right = rng.integers(100, 125, (2, 3, 11, 71)).astype(np.float32)
    index = rng.integers(len(search), size=(11, 71), dtype=np.int32)
    on_cpu, on_gpu = cpu_stereo.MatchingCost(1), cuda_stereo.MatchingCost(gpu)
    expected = on_cpu.fill(left, right, search)
    np.testing.assert_allclose(on_gpu.fill(left, right, search).download(), expected, 0, 1e-6)
    np.testing.assert_allclose(on_gpu.around(index), on_cpu.around(index), 0, 1e-6)


def test_stereo():
    left, right, truth = scenes.box_pair()
    on_cpu, on_gpu = (lc.stereo(left, right, (-2, 14), tol=1e-6, device=d) for d in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0"
    assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=2e-6)
    assert np.mean(on_gpu.certified != on_cpu.certified) < 0.002
    assert np.mean(np.abs(on_gpu.solution - truth) > 1) < 0.01
