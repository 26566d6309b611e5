"""Hot pixels, no-data fills and masked areas must not change an answer far away from them."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from liftcore.tasks import scales

SIDE = 96
FAR = np.s_[52:88, 8:88]  # all damage is in the first 30 rows


def noise(deviation, shape=(SIDE, SIDE), seed=0):
    return np.random.default_rng(seed).normal(0, deviation, shape)


TEXTURE = 1000 + 100 * ndimage.gaussian_filter(noise(1, (SIDE, SIDE + 8), 1), 1)
BLOCKS = 950 + 100 * np.kron(np.indices((6, 6)).sum(0) % 2, np.ones((16, 16)))
KERNEL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256


def hot(image):
    image = image.copy()
    image[[5, 11, 20, 24], [7, 40, 66, 90]] = np.reshape(
        [65535, 4e6, 3e5, 65535], (4,) + (1,) * (image.ndim - 2)
    )
    return image


def filled(value):
    def spoil(image):
        image = image.copy()
        image[:30] = value
        return image

    return spoil


DAMAGE = {"hot": hot, "zeros": filled(0), "fill": filled(-9999), "float fill": filled(-3.4e38)}


def stack(spoil):
    depth = np.tile(np.arange(SIDE) // 24, (SIDE, 1))
    blurred = [ndimage.gaussian_filter(TEXTURE[:, :SIDE], 0.8 * k) for k in range(4)]
    return [spoil(np.choose(abs(depth - k), blurred) + noise(1, seed=k)) for k in range(4)]


def scan(spoil):
    bvecs = noise(1, (13, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    bvals = np.array([0] + [1000] * 12)
    dwi = 1000 * np.exp(-bvals * 8e-7 * BLOCKS[..., None]) + noise(20, (SIDE, SIDE, 13))
    return 1e6 * lc.fit_tensors(spoil(dwi), bvals, bvecs).mean_diffusivity


def blurry(spoil):
    return spoil(ndimage.convolve(BLOCKS, KERNEL) + noise(3))


def pair(spoil):
    return spoil(TEXTURE[:, :SIDE] + noise(1)), spoil(TEXTURE[:, 3 : SIDE + 3] + noise(1, seed=2))


def holed(spoil):
    return np.where(noise(1, seed=3) > 1.5, np.nan, spoil(TEXTURE[:, :SIDE]))


# How each task is run, and by how much its answer may move in the mean.
TASKS = {
    "denoise": (lambda s: lc.denoise(s(BLOCKS + noise(10))).solution, 0.5),
    "denoise huber": (lambda s: lc.denoise(s(BLOCKS + noise(10)), model="huber").solution, 0.5),
    "denoise linear": (lambda s: lc.denoise(s(BLOCKS + noise(10)), fit="linear").solution, 0.5),
    "denoise truncated": (
        lambda s: lc.denoise(s(BLOCKS + noise(10)), fit="truncated-linear").solution,
        0.5,
    ),
    "deblur": (lambda s: lc.deblur(blurry(s), KERNEL).solution, 0.5),
    "inpaint": (lambda s: lc.inpaint(holed(s), model="huber").solution, 0.05),
    "zoom": (lambda s: lc.zoom(s(TEXTURE[:, :SIDE]), 2, model="huber").solution[::2, ::2], 0.3),
    "dequantize": (lambda s: lc.dequantize(s(np.round(TEXTURE[:, :SIDE] / 8) * 8)).solution, 0.2),
    "segment": (lambda s: lc.segment(s(BLOCKS + noise(30)), [950, 1050]).solution, 0.01),
    "segment blindly": (lambda s: lc.segment(s(BLOCKS + noise(12))).solution, 0.01),
    "stereo": (lambda s: lc.stereo(*pair(s), (0, 8)).solution, 0.05),
    "flow": (lambda s: lc.optical_flow(*pair(s)).solution, 0.05),
    "focus": (lambda s: lc.depth_from_focus(stack(s)).solution, 0.05),
    "tonemap": (lambda s: lc.tonemap(s(np.exp(TEXTURE[:, :SIDE] / 50 - 15))).solution, 0.03),
    "tensors": (scan, 4),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("task", TASKS)
def test_damage_stays_where_it_is(task, damage):
    run, allowed = TASKS[task]
    clean, spoiled = run(lambda image: image), run(DAMAGE[damage])
    assert np.abs(1.0 * spoiled[FAR] - clean[FAR]).mean() < allowed


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_usual_range_is_that_of_the_undamaged_pixels(damage):
    spoiled = DAMAGE[damage](TEXTURE)
    kept = spoiled[spoiled == TEXTURE]
    assert scales.usual_range(spoiled) == (kept.min(), kept.max())


@pytest.mark.parametrize(
    "image", [BLOCKS, np.eye(50), np.exp(noise(0.5)), noise(1), np.uint8(TEXTURE - 850)]
)
def test_the_usual_range_of_an_ordinary_image_is_its_range(image):
    assert scales.usual_range(image) == (image.min(), image.max())


def test_a_fill_comes_back_and_a_spike_does_not():
    image = filled(-9999)(BLOCKS + noise(10))
    image[60, 60] = 1e7
    result = lc.denoise(image)
    assert np.all(result.solution[:30] == -9999) and result.fit == "quadratic"
    assert np.argwhere(result.outliers).tolist() == [[60, 60]]
    assert abs(result.solution[60, 60] - BLOCKS[60, 60]) < 10


def test_a_blank_background_is_a_class_if_there_is_no_other():
    organ = np.hypot(*(np.indices((SIDE, SIDE)) - 48)) < 30
    assert np.array_equal(lc.segment(organ * (1000 + noise(15))).solution, organ)
