import mmap

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import stereo_motorcycle

import liftcore as lc
from liftcore.io.disparity import score
from liftcore.tasks import images
from tests import scenes


@pytest.fixture(scope="module")
def bike():
    left, right, truth = stereo_motorcycle()
    return *(each.mean(2)[::2, ::2] for each in (left, right)), truth[::2, ::2] / 2


def test_the_first_pair_is_matched_as_by_stereo(bike):
    with lc.StereoMatcher(weight=1.5) as matcher:
        result = matcher.match(*bike[:2])
    expected = lc.stereo(*bike[:2], weight=1.5)
    assert np.array_equal(result.solution, expected.solution) and result.gap == expected.gap


def test_later_pairs_take_no_new_pages_and_leave_earlier_results_alone(bike, monkeypatch):
    matcher, (left, right, _) = lc.StereoMatcher((0, 63)), bike
    first = matcher.match(left, right)
    kept = {name: getattr(first, name).copy() for name in ("solution", "certified", "confidence")}
    monkeypatch.setattr(mmap, "mmap", lambda *_, **__: pytest.fail("new pages were taken"))
    for frame in 1, 2:
        assert matcher.match(np.roll(left, frame, 0), np.roll(right, frame, 0)).gap <= 2e-2
    assert all(np.array_equal(getattr(first, name), values) for name, values in kept.items())


def test_the_range_stays_until_the_scene_changes(bike):
    matcher, (left, right, truth) = lc.StereoMatcher(), bike
    ranges = [matcher.match(left, np.roll(right, -by, 1)).disparities for by in (2, 1, 2)]
    assert ranges[1] == ranges[2]
    nearer = matcher.match(left, np.roll(right, -70, 1))
    assert score(nearer.solution[:, 110:], truth[:, 110:] + 70)["bad_2"] < 10
    assert np.ptp(matcher.match(left, right).disparities) < np.ptp(nearer.disparities) / 2


def test_a_blank_pair_keeps_the_rig_and_a_knock_changes_it(bike):
    matcher, (left, right, _) = lc.StereoMatcher(), bike
    first = matcher.match(left, ndimage.shift(right, (1, 0), mode="nearest"))
    with pytest.warns(UserWarning, match="left is blank") as caught:
        blank = matcher.match(0 * left, 0 * right)
    assert len(caught) == 1
    assert blank.disparities == first.disparities
    assert np.array_equal(blank.vertical_offset, first.vertical_offset)
    knocked = matcher.match(left, ndimage.shift(right, (-1, 0), mode="nearest"))
    assert knocked.vertical_offset.mean() == pytest.approx(-1, abs=0.2)


def test_another_size_and_a_mask_for_one_pair(bike):
    matcher, (left, right, truth) = lc.StereoMatcher(), scenes.box_pair()
    matcher.match(*bike[:2])
    mask = np.indices(truth.shape)[0] > 4
    assert np.array_equal(np.isfinite(matcher.match(left, right, left_mask=mask).solution), mask)
    assert score(matcher.match(left, right).solution, truth)["bad_1"] < 1


def test_bad_options_are_refused_at_once_and_a_closed_matcher_says_so():
    for options, error in ({"weight": -1}, ValueError), ({"wieght": 1}, TypeError):
        with pytest.raises(error, match=next(iter(options))):
            lc.StereoMatcher(**options)
    with lc.StereoMatcher() as matcher:
        pass
    with pytest.raises(RuntimeError, match="closed"):
        matcher.match(*scenes.box_pair()[:2])


def test_a_loose_tol_keeps_its_certificate_and_a_thin_near_object(bike):
    result = lc.stereo(*bike[:2], tol=0.1)
    assert result.bound_for == "full" and result.gap <= 0.1
    assert score(result.solution, bike[2])["bad_2"] < 8
    rng = np.random.default_rng(0)
    wall, wire = 100 + 60 * rng.random((200, 410)), 200 + 50 * rng.random((200, 3))
    left, right = wall[:, :400].copy(), wall[:, 5:405].copy()
    left[:, 200:203] = right[:, 150:153] = wire
    assert np.median(lc.stereo(left, right, (0, 63), tol=0.1).solution[:, 201]).round() == 50


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (2, 37, 5)])
def test_the_means_of_windows_and_blocks(shape, simd):
    planes = np.random.default_rng(0).random(shape, np.float32)
    for side in 5, 31:
        expected = ndimage.uniform_filter(planes, (1, side, side)[-len(shape) :])
        np.testing.assert_allclose(images.window_means(planes, side, 2), expected, 1e-5)
    whole = planes[..., : shape[-2] // 2 * 2, : shape[-1] // 2 * 2]
    blocks = sum(whole[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
    np.testing.assert_allclose(images.reduced(planes, 2), blocks, 1e-6)
