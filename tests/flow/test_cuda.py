import numpy as np
import pytest

import liftcore as lc
from bench.motions import moving_discs


def test_the_flow_is_that_of_the_cpu():
    """The sweeps are the same, but each device fuses the roundings in its own order."""
    pair = moving_discs((32, 40), 8, {(12, 12): (11, 9)})[:2]
    on_cpu, on_gpu = (lc.optical_flow(*pair, device=device) for device in ("cpu", "cuda"))
    assert on_gpu.device == "cuda:0" and on_gpu.energy == pytest.approx(on_cpu.energy, rel=5e-3)
    assert np.abs(on_gpu.solution - on_cpu.solution).mean() < 0.05
