"""The user's own class probabilities."""

import numpy as np
import pytest
from scipy.special import softmax

import liftcore as lc
from tests.segment.test_segment import three_sectors

TRUTH = three_sectors(0)[1]
MAPS = softmax(np.eye(3)[TRUTH] + np.random.default_rng(0).normal(0, 1, (*TRUTH.shape, 3)), -1)


def test_every_layout_gives_the_same_clean_classes():
    result = lc.segment(probabilities=MAPS)
    assert np.mean(result.solution != TRUTH) < 0.02 < 0.3 < np.mean(MAPS.argmax(-1) != TRUTH)
    assert result.fit == "probabilities" and np.isnan(result.classes).all()
    for options in (
        {"probabilities": np.moveaxis(MAPS, -1, 0)},
        {"probabilities": np.moveaxis(MAPS, -1, 1), "channel_axis": 1},
    ):
        assert np.array_equal(lc.segment(**options).solution, result.solution)
    single, both = MAPS[..., 1], np.stack([1 - MAPS[..., 1], MAPS[..., 1]], -1)
    assert lc.segment(probabilities=single).energy == pytest.approx(
        lc.segment(probabilities=both).energy, rel=1e-3
    )


def test_the_energy_of_a_volume_is_the_documented_one():
    maps, spacing = np.stack([MAPS[35:55, 35:55]] * 2 + [MAPS[:20, :20]] * 2), np.array([3, 1, 1.5])
    result = lc.segment(probabilities=maps, spacing=2 * spacing, weight=0.5)
    shares = np.eye(3)[result.certified]
    slopes = [np.diff(shares, axis=a, append=shares.take([-1], a)) / spacing[a] for a in range(3)]
    length = np.linalg.norm(slopes, axis=0).sum() / 2
    assert result.energy == pytest.approx(-(shares * np.log(maps)).sum() + 0.5 * 0.6 * length)


def test_an_image_pulls_the_boundary_to_its_edge():
    columns = np.tile(np.arange(60), (40, 1))
    blurred = 1 / (1 + np.exp((28.5 - columns) / 4))
    assert np.array_equal(lc.segment(probabilities=blurred).solution, columns > 28)
    assert np.array_equal(lc.segment(columns > 30, probabilities=blurred).solution, columns > 30)


@pytest.mark.parametrize("classes", [2, 3])
def test_boundaries_do_not_favour_the_axes(classes):
    """Smoothing cuts off a square's corners, which cost nothing more along the axes."""
    maps = np.full((80, 80, classes), 1.0)
    maps[..., 0] = 1.2
    maps[15:65, 15:65, -1] = 1.45
    round_, square = (
        lc.segment(
            probabilities=maps / maps.sum(-1, keepdims=True), weight=1.5, isotropic=isotropic
        ).solution
        > 0
        for isotropic in (None, False)
    )
    assert square[15:65, 15:65].all() and round_[15:65, 40].all()
    assert not round_[np.ix_([15, 64], [15, 64])].any()


def test_marks_and_a_mask_hold():
    maps, marks, mask = MAPS.copy(), np.full(TRUTH.shape, -1), np.indices(TRUTH.shape)[0] > 9
    maps[~mask], marks[50, 50] = np.nan, 1
    found = lc.segment(probabilities=maps, scribbles=marks, box=(0, 0, 80, 90), mask=mask).solution
    assert found[50, 50] == 1 and not found[10:, 80:].any() and np.all(found[:10] == -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": np.log(MAPS), "channel_axis": -1}, "softmax"),
        ({"probabilities": np.where(MAPS > 0.9, np.nan, MAPS)}, r"got NaN at \("),
        ({"probabilities": MAPS / 2}, "add up to 1 along neither"),
        ({"probabilities": MAPS, "image": np.zeros((9, 90))}, "the image's grid"),
        ({"probabilities": MAPS, "classes": 3}, "leave out classes"),
        ({"probabilities": 0.5}, "one to three grid axes"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lc.segment(**options)
