from contextlib import closing

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import Cuda
from tests import scenes
from tests.stereo.oracles import random_view


@pytest.mark.parametrize("search", [range(5), range(-40, 37), range(60, 140)])
@pytest.mark.parametrize(("side", "guided"), [(-1, False), (1, True), (-1, True)])
@pytest.mark.parametrize("block", [1, 2])
def test_stereo_costs_agree(search, side, guided, block, gpu, must_launch):
    must_launch("stereo/cost")
    view = random_view(search, side, guided, (11, 71), block)
    with closing(Cuda(gpu)) as device:
        on_gpu = view.volume_on(device).download()
    np.testing.assert_array_equal(on_gpu, view.rows(Cpu(1), 0, view.shape[0]))


def test_the_defaults_give_the_same_quality():
    left, right, truth = scenes.floor_pair(noise=3)
    known = np.ones(truth.shape, bool)
    known[20:30, 60:70] = False
    on_cpu, on_gpu = (
        lc.stereo(left, right, (0, 47), left_mask=known, device=d) for d in ("cpu", "cuda")
    )
    assert on_gpu.device == "cuda:0" and on_gpu.lower_bound <= on_cpu.energy
    errors = [np.mean(np.abs(each.solution - truth)[known] > 1) for each in (on_cpu, on_gpu)]
    assert errors[1] <= errors[0] + 0.01


def test_stereo():
    left, right, truth = scenes.box_pair()
    on_cpu, on_gpu = (
        lc.stereo(left, right, (-2, 14), model="tv", tol=1e-6, device=d) for d in ("cpu", "cuda")
    )
    assert on_gpu.device == "cuda:0"
    assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=2e-6)
    assert np.mean(on_gpu.certified != on_cpu.certified) < 0.002
    assert np.mean(np.abs(on_gpu.solution - truth) > 1) < 0.01
