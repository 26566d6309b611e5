import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from tests.labelling import oracles


def blobs(shape, cuts, noise):
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 6 if len(shape) > 1 else 80)
    truth = np.digitize(smooth / smooth.std(), cuts)
    return truth + rng.normal(0, noise, shape), truth


@pytest.mark.parametrize("shape", [(4000,), (90, 110), (30, 40, 35)])
@pytest.mark.parametrize("cuts", [[0], [1.0], [-0.6, 0.6]])
def test_estimates_the_classes_under_heavy_noise(shape, cuts):
    image, truth = blobs(shape, cuts, 0.5)
    result = lc.segment(image, len(cuts) + 1)
    assert result.solution.dtype == np.int16
    assert np.mean(result.solution != truth) < 0.04
    assert result.classes == pytest.approx(np.arange(len(cuts) + 1), abs=0.15)
    assert result.gap <= 1e-3


@pytest.mark.parametrize("classes", [[1, 0], [0, 1, 2]])
def test_the_energy_is_the_documented_one(classes):
    image = blobs((20, 25), [-0.5, 0.5], 0.4)[0]
    result = lc.segment(image, classes, model="ordered", weight=0.7, spacing=(4, 2), tol=1e-7)
    case = oracles.random_case(0, image.shape, len(classes), plain=True)
    case.cost = (image[..., None] - classes) ** 2 / (2 * result.spread)
    case.weights, case.spacing = [np.full(image.shape, 0.7)] * 2, np.array([2, 1])
    assert result.energy == pytest.approx(case.energy(result.solution * 1.0), rel=1e-6)
    assert result.energy == pytest.approx(oracles.max_flow_optimum(case), rel=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(2.0**-500, 0), (2.0**500, 0), (1, 2.0**30)])
def test_the_range_changes_nothing(factor, shift):
    image = np.rint(blobs((40, 50), [0], 0.5)[0] * 64)
    assert np.array_equal(lc.segment(image).solution, lc.segment(image * factor + shift).solution)


def test_colours_of_one_brightness():
    noise, truth = np.random.default_rng(1).normal(0, 30, (50, 60, 3)), blobs((50, 60), [0], 0)[1]
    colours = np.array([(150, 100, 90), (100, 150, 100)])
    image = (colours[truth] + noise).clip(0, 255).astype(np.uint8)
    result = lc.segment(image)
    assert np.mean(result.solution != truth) < 0.02
    assert result.classes == pytest.approx(colours, abs=5)
    first = lc.segment(np.moveaxis(image, -1, 0), channel_axis=0)
    assert np.array_equal(first.solution, result.solution)
    assert lc.segment(image, channel_axis=None).solution.shape == image.shape


def test_scribbles_name_the_classes_and_are_kept():
    image, truth = blobs((60, 70), [-0.6, 0.6], 0.2)
    scribbles = np.full(image.shape, -1)
    scribbles[::9] = 2 - truth[::9]
    scribbles[0, 0] = (scribbles[0, 0] + 1) % 3
    result = lc.segment(image, scribbles=scribbles)
    assert np.array_equal(result.solution[::9], scribbles[::9])
    assert np.mean(result.solution != 2 - truth) < 0.01


def test_masked_pixels_may_hold_anything():
    image, truth = blobs((50, 60), [0], 0.3)
    mask = np.indices(image.shape).sum(0) > 30
    image[~mask] = np.resize([np.nan, np.inf, 1e300], (~mask).sum())
    result = lc.segment(image, mask=mask)
    assert np.mean(result.solution != np.where(mask, truth, -1)) < 0.01


@pytest.mark.parametrize("image", [[[3]], np.zeros((5, 6)), [0, 9], np.indices((9, 9))[0] > 3])
def test_degenerate_images(image):
    result = lc.segment(image)
    assert np.array_equal(result.classes[result.solution], image)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.ones((2,) * 5), {}, "one to three axes"),
        ([[1, np.nan]], {}, r"image must be finite, or outside the mask, got NaN at \(0, 1\)"),
        ([[1, 2]], {"classes": 0}, "classes must be 1 or more"),
        ([[1, 2]], {"classes": 256}, "from 1 to 255"),
        ([[1, 2]], {"classes": [1, np.inf]}, "classes must be finite"),
        (np.ones((2, 2, 3)), {"classes": [1, 2]}, "each of the image's 3 channels"),
        ([[1, 2]], {"classes": 2, "scribbles": [[0, 2]]}, "scribbles must be a class from 0 to 1"),
        ([[1, 2]], {"channel_axis": 2}, "channel_axis must be an axis"),
    ],
)
def test_bad_arguments_are_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        lc.segment(image, **options)


def test_classes_that_are_only_noise_get_a_warning():
    with pytest.warns(UserWarning, match="no classes that stand out of the noise"):
        lc.segment(np.random.default_rng(0).normal(0, 5, (100, 100)), max_iter=0)


def three_sectors(noise):
    y, x = np.indices((90, 90)) - 44.5
    truth = (np.arctan2(y, x) % (2 * np.pi) // (2 * np.pi / 3)).astype(int)
    return truth + np.random.default_rng(0).normal(0, noise, truth.shape), truth


@pytest.mark.parametrize(
    "options", [{"classes": 3}, {"classes": [0, 1, 2]}, {"classes": 3, "isotropic": True}]
)
def test_three_touching_classes_have_no_rim(options):
    image, truth = three_sectors(0.5)
    between = np.s_[43:47, 55:]  # classes 0 and 2 meet there
    assert np.any(lc.segment(image, model="ordered", **options).solution[between] == 1)
    result = lc.segment(image, **options)
    assert not np.any(result.solution[between] == 1) and np.mean(result.solution != truth) < 0.01


def test_the_potts_energy_is_the_documented_one():
    image = three_sectors(0.5)[0]
    result = lc.segment(image, [0, 1, 2], weight=0.7, spacing=(4, 2))
    fit = np.square(image - result.solution).sum() / (2 * result.spread)
    down, across = (np.count_nonzero(np.diff(result.solution, axis=axis)) for axis in (0, 1))
    assert result.energy == pytest.approx(fit + 0.7 * (down / 2 + across), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"classes": [100, 200]}, {"box": (20, 20, 108, 108)}])
def test_hot_pixels_change_nothing_else(options):
    rng, disc = np.random.default_rng(0), np.hypot(*(np.indices((128, 128)) - 64)) < 32
    image = (100 + 100 * disc + rng.normal(0, 15, disc.shape)).astype(np.uint16)
    image.flat[rng.choice(image.size, 20)] = 65535
    result = lc.segment(image, **options)
    assert np.mean(result.solution != disc) < 0.003 and result.spread < 25
