"""What stays in place on the sensor is not taken for the scene."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import moon

import liftcore as lc


def patterned(seed, u, v):
    rng, scene = np.random.default_rng(seed), moon().astype(float)
    pattern = rng.normal(0, 5, (160, 200))
    frames = scene[140:300, 140:340], scene[140 - v : 300 - v, 140 - u : 340 - u]
    return [frame + pattern + rng.normal(0, 1, frame.shape) for frame in frames]


@pytest.mark.parametrize(("seed", "u", "v"), [(0, 5, 3), (1, -2, 1), (2, 0, 4)])
def test_a_flow_that_fixed_noise_holds_draws_a_warning(seed, u, v):
    with pytest.warns(UserWarning, match="a pattern on the sensor"):
        lc.optical_flow(*patterned(seed, u, v))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0, 10])
def test_a_still_camera_draws_none(seed, noise, recwarn):
    rng, (first, second) = np.random.default_rng(seed), patterned(seed, 0, 0)
    thing = 110 + 300 * ndimage.gaussian_filter(rng.normal(size=(50, 50)), 2)
    first[40:90, 60:110] = second[43:93, 68:118] = thing
    flow = lc.optical_flow(first, 0.8 * second + rng.normal(0, noise, first.shape)).solution
    assert np.abs(np.median(flow[100:], (0, 1))).max() < 0.5
    assert not recwarn.list


@pytest.mark.parametrize(("seed", "step"), [(0, 2), (1, -1.5), (2, 3), (3, 0)])
def test_a_stack_is_aligned_on_the_specimen_and_not_on_dust(seed, step):
    rng, drift = np.random.default_rng(seed), step * (np.arange(6.0) - 3)
    texture = 128 + 23 * ndimage.gaussian_filter(rng.normal(size=(160, 240)), 0.8)
    blurred = [ndimage.gaussian_filter(texture, 0.8 * away) for away in range(6)]
    depth, specks = np.tile(np.arange(240) // 40, (160, 1)), np.zeros(texture.shape)
    specks[rng.integers(10, 150, 30), rng.integers(10, 230, 30)] = 12
    frames = [
        ndimage.shift(np.choose(np.abs(depth - number), blurred), (0, by), mode="reflect")
        for number, by in enumerate(drift)
    ]
    stack = rng.normal(frames * (1 - ndimage.gaussian_filter(specks, 2.5)), 1)
    found = [(each @ (80, 120, 1))[1] - 120 for each in lc.depth_from_focus(stack).transforms]
    assert np.abs(found - drift).max() < 0.5
