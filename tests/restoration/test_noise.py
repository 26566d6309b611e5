import numpy as np
import pytest
from scipy import ndimage
from skimage import data as photographs

import liftcore as lc
from bench import noises
from liftcore.tasks import noise

BLOCKS = np.kron(np.random.default_rng(0).uniform(40, 200, (4, 4)), np.ones((32, 32)))
IMAGES = {
    "blocks": BLOCKS,
    "camera": photographs.camera()[60:252, 150:342] * 1.0,
    "colour": photographs.astronaut()[20:180, 150:310] * 1.0,
}


def error(result, truth):
    return np.sqrt(np.mean((getattr(result, "solution", result) - truth) ** 2))


@pytest.mark.parametrize("kind", noises.NOISES)
@pytest.mark.parametrize("name", IMAGES)
def test_the_default_is_near_the_best_weight(name, kind):
    noisy = noises.NOISES[kind](truth := IMAGES[name])
    best = min(error(lc.denoise(noisy, weight), truth) for weight in np.geomspace(4, 64, 9))
    assert error(lc.denoise(noisy), truth) < 1.1 * best


def test_the_estimate_tells_the_kinds_apart():
    white, grain, photons = (
        noise.estimate(spoil(BLOCKS)) for spoil in (noises.white, noises.grain, noises.photons)
    )
    assert white == (pytest.approx(15, rel=0.05), 0, 0, 0)
    assert grain.deviation == pytest.approx(15, rel=0.15) and grain.grain > 0.5 and not grain.gain
    assert photons.gain == pytest.approx(255 / 50, rel=0.2) and not photons.grain


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_a_texture_is_not_taken_for_grain(name):
    texture = getattr(photographs, name)()[:200, :200] * 1.0
    assert error(lc.denoise(texture), texture) < 0.1 * texture.std()


def test_a_mask_and_a_dark_ground_do_not_hide_the_noise():
    rng = np.random.default_rng(0)
    organ = np.linalg.norm(np.indices((40, 40, 40)) - 20, axis=0) < 13
    cell = np.hypot(*(np.indices((128, 128)) - 64)) < 15
    for truth, noisy, inside in (
        (100.0 * organ, (100 + rng.normal(0, 15, organ.shape)) * organ, organ),
        (0.02 + 20 * cell, rng.poisson(0.02 + 20 * cell), cell),
    ):
        restored = lc.denoise(noisy).solution
        assert error(restored[inside], truth[inside]) < 0.5 * error(noisy[inside], truth[inside])
    assert noise.white_deviation(noises.white(100.0 * organ) * organ) == pytest.approx(15, rel=0.1)
    assert noise.white_deviation(BLOCKS) == noise.estimate(BLOCKS).deviation == 0


@pytest.mark.parametrize("dead", [np.nan, 1e6])
def test_a_dead_pixel_does_not_erase_bright_spots(dead):
    spots = np.zeros((96, 96), bool)
    spots[16::16, 16::16] = True
    stars = ndimage.gaussian_filter(spots * 1.0, 0.9)
    noisy = noises.white(100 + 1000 * stars / stars.max(), 10)
    noisy[0, 0] = dead
    solution = lc.denoise(noisy).solution
    assert solution[spots].min() > 1000 and abs(solution[0, 0] - 100) < 30


def test_a_stated_noise_replaces_the_estimate():
    noisy = noises.white(IMAGES["camera"])
    for task in lc.denoise, lambda image, **more: lc.deblur(image, [[1, 2, 1]], **more):
        little, right, much = (task(noisy, noise=deviation).weight for deviation in (4, 15, 30))
        assert little < right / 2 < much / 3
        assert right == pytest.approx(task(noisy).weight, rel=0.25)
    assert lc.denoise(noisy, noise=0).weight == 0


def test_the_poisson_fit_has_a_good_default_on_any_scale():
    noisy = noises.photons(BLOCKS, 20)
    result = lc.denoise(noisy, fit="poisson")
    weights = result.weight * np.geomspace(0.25, 4, 7)
    best = min(error(lc.denoise(noisy, weight, fit="poisson"), BLOCKS) for weight in weights)
    assert error(result, BLOCKS) < 1.1 * best and result.gap <= 1e-3
    assert lc.denoise(noisy / 64, fit="poisson").weight == pytest.approx(result.weight, rel=1e-2)
    with pytest.raises(ValueError, match="image must be 0 or more for fit='poisson'"):
        lc.denoise(noisy - 100, fit="poisson")
