"""`optical_flow` on fluids and strained parts, and on surfaces that grow or shear."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from bench.flow import outlier_share, piv_errors, piv_pair, road_pair, vorticity
from bench.motions import speckle_pair
from liftcore.tasks.flow.frames import STEP, at_nodes
from liftcore.tasks.flow.planes import along_planes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID, INNER = (128, 144), np.s_[12:-12, 12:-12]


def whirl(places):
    y, x = places - np.reshape(GRID, (2, 1, 1)) / 2
    return 0.25 * np.exp(-(x * x + y * y) / 800) * np.array([x, -y])


@pytest.mark.parametrize("size", [0.7, 1.5])
@pytest.mark.parametrize("shift", [(0.25, 0.1), (-0.5, 0.75), (7.3, -3.85)])
def test_an_exact_shift_has_no_bias(shift, size):
    spectrum = ndimage.fourier_gaussian(
        np.fft.fft2(np.random.default_rng(0).normal(size=GRID)), size
    )
    pair = np.fft.ifft2([spectrum, ndimage.fourier_shift(spectrum, shift)]).real
    flow = lc.optical_flow(*np.rint(128 + 35 * pair / pair.std()), model="smooth").solution
    assert np.abs(flow[INNER].mean((0, 1)) - shift[::-1]).max() < 0.005


def test_a_vortex_keeps_its_vorticity():
    truth = np.moveaxis(whirl(np.indices(GRID))[::-1], 0, -1)
    flow = lc.optical_flow(*speckle_pair(whirl, GRID, noise=2), model="smooth").solution
    assert np.linalg.norm(flow - truth, axis=-1)[INNER].mean() < 0.04
    assert np.std(vorticity(flow - truth)[INNER]) < 0.1 * np.std(vorticity(truth)[INNER])


def test_more_weight_gives_a_smoother_strain():
    pair = speckle_pair(
        lambda places: np.array([-0.003, 0.01])[:, None, None] * places, GRID, noise=4
    )
    flows = [lc.optical_flow(*pair, model="smooth", weight=4**n).solution for n in range(-1, 5)]
    errors = [np.sqrt(np.mean((np.diff(flow[..., 0]) - 0.01)[INNER] ** 2)) for flow in flows]
    assert np.all(np.diff(errors) < 0) and errors[-1] < 2e-4  # the noise leaves a plane 1.4e-4


def test_what_masks_hide_has_no_say():
    first, second = speckle_pair(lambda places: 0 * places + 2.3, GRID)
    masks = np.ones((2, *GRID), bool)
    masks[0, 30:60, 30:60] = masks[1, 70:100, 80:110] = False
    first, second = np.where(masks, [first, second], np.random.default_rng(0).uniform(0, 255, GRID))
    options = {"first_mask": masks[0], "second_mask": masks[1], "model": "smooth", "weight": 4}
    flow = lc.optical_flow(first, second, **options).solution
    assert np.array_equal(np.isnan(flow[..., 0]), ~masks[0])
    assert np.nanmax(np.abs(flow - 2.3)[INNER]) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_that_grows_towards_the_camera_is_followed(seed):
    """Its near part is twice as tall in the second frame. The first search loses 15 % of it."""
    grid = np.array([200, 320])

    def forwards(places):
        centred = places - [[[0]], [[160]]]
        return centred / (1 - 0.0023 * centred[0]) - centred

    flow = forwards(places := np.indices(grid))
    seen = np.all((places + flow > 3) & (places + flow < grid[:, None, None] - 4), 0)
    found = lc.optical_flow(*speckle_pair(forwards, tuple(grid), noise=2, seed=seed)).solution
    errors = np.linalg.norm(found - np.moveaxis(flow[::-1], 0, -1), axis=-1)
    assert np.mean(errors[seen] > 3) < 0.08


@pytest.mark.parametrize("seed", range(3))
def test_a_plane_is_continued_along_rails_but_not_over_a_thin_pole(seed):
    """The rails run along the plane's motion, so rest matches them as well."""
    y, x = np.indices((150, 240), float)
    rise = 0.08 * y + 0.02 * x
    first, second = speckle_pair(lambda _: np.array([rise, 0 * x]), y.shape, seed=seed)
    for frame in first, second:
        frame[:, :120] = 128 + 60 * np.sin(x[:, :120] / 3)
    first[:, 57:63] = second[:, 77:83] = 255
    flow = at_nodes(
        np.array([rise * (x >= 120), 20 * (first == 255) * (x < 120)], np.float32), STEP
    )
    pair = [np.array([frame] * 3, np.float32) for frame in (first, second)]
    textured = at_nodes(x >= 126, STEP)
    found = along_planes(pair, flow, np.ones_like(textured), textured, 1)
    assert np.median(np.abs(found[0] - at_nodes(rise, STEP))[10:40, 30:40]) < 0.5
    assert np.array_equal(found[:, :, 19:21], flow[:, :, 19:21])


def test_particles_in_turbulence(data):
    pair, truth = piv_pair(data)
    error, of_vorticity = piv_errors(lc.optical_flow(*pair, model="smooth").solution, truth)
    assert error < 0.1 and of_vorticity < 0.33


def test_a_dark_road_with_rails(data):
    pair, truth = road_pair(data)
    assert outlier_share(lc.optical_flow(*pair).solution, truth) < 25
