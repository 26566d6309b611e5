"""A segmentation that loses a class, or follows the light, draws a warning."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc

SEEDS = pytest.mark.parametrize("seed", range(3))
Y, X = np.indices((96, 144))


@SEEDS
@pytest.mark.parametrize("single", [False, True])
def test_a_lost_road_is_named_and_the_remedy_keeps_it(seed, single):
    roads = np.abs(Y - 50 - 20 * np.sin(X / 30 + seed)) < 1
    road = np.random.default_rng(seed).normal(np.where(roads, 0.7, 0.03), 0.02).clip(0, 1)
    maps = road if single else np.stack([1 - road, road], -1)
    with pytest.warns(UserWarning, match="class 1 keeps only .* lower weight"):
        lc.segment(probabilities=maps)
    assert lc.segment(probabilities=maps, weight=0.2).solution[roads].mean() > 0.9


@SEEDS
def test_specks_are_removed_in_silence(seed, recwarn):
    specks = np.random.default_rng(seed).random(X.shape) < 0.1
    assert not lc.segment(probabilities=np.where(specks, 0.7, 0.1)).solution.any()
    assert not recwarn.list


@SEEDS
@pytest.mark.parametrize(("radius", "fall"), [(9, 0.5), (2.5, 0.3)])
@pytest.mark.parametrize("colour", [False, True])
def test_uneven_light_is_named_and_the_remedy_finds_the_cells(seed, radius, fall, colour):
    cells = np.hypot(X % 48 - 24, Y % 48 - 24) < radius
    lamp = 1 - fall * (X / 144 if seed else ((X - 72) ** 2 + (Y - 48) ** 2) / 7488)
    image = np.multiply.outer((100 + 40 * cells) * lamp, [1, 0.9, 0.7] if colour else 1)
    image = np.random.default_rng(seed).normal(image, 2)
    with pytest.warns(UserWarning, match="lighting is uneven"):
        lc.segment(image)
    flat = image / ndimage.median_filter(image, (31, 31, 1)[: image.ndim])
    found = lc.segment(flat).solution == 1
    assert found[cells].mean() > 0.9 and found[~cells].mean() < 0.02
