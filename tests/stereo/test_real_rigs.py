"""What real cameras bring: no range, rows that are off, masks, noise, and size."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import stereo_motorcycle

import liftcore as lc
from bench.problems import STEREO_SETS, load_pair, pairs_by_set
from bench.stereo import bad_share, filled, sgbm
from liftcore.core.loop import StopCheck
from liftcore.io.disparity import score
from liftcore.tasks import label_models
from liftcore.tasks.stereo import guide, haste, levels, views
from tests import scenes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def bike():
    left, right, truth = stereo_motorcycle()
    left, right = (ndimage.uniform_filter(x, (2, 2, 1))[::2, ::2] for x in (left, right))
    return left, right, truth[::2, ::2] / 2, lc.stereo(left, right, (0, 35))


def errors(result, truth):
    return score(result.solution, truth)["bad_2"]


@pytest.mark.parametrize("shift", [0, 40, -25])
def test_the_range_is_found(bike, shift):
    left, right, truth, given = bike
    found = lc.stereo(left, ndimage.shift(right, (0, shift, 0), order=0))
    lowest, highest = np.quantile(truth[np.isfinite(truth)], [0.001, 0.999]) - shift
    assert lowest - 20 < found.disparities[0] <= lowest
    assert highest <= found.disparities[1] < highest + 20
    inner = np.where(np.abs(np.arange(371) - 190) < 130, truth, np.nan)
    assert errors(found, inner - shift) < errors(given, inner) + 0.5


def test_a_swapped_pair_is_told_and_still_matched(bike):
    left, right, _, given = bike
    with pytest.warns(UserWarning, match="swapped"):
        lc.stereo(right, left, (0, 35))
    with pytest.warns(UserWarning, match="swapped"):
        found = lc.stereo(left[:, ::-1], right[:, ::-1])
    assert np.mean(np.abs(found.solution[:, ::-1] + given.solution) < 1) > 0.95


def test_a_pair_that_is_not_rectified_is_told(bike):
    with pytest.warns(UserWarning, match="not rectified"):
        lc.stereo(bike[0], np.roll(bike[1], 25, 0), (0, 35))
    border = {"pad_width": [(90, 90), (90, 90), (0, 0)], "constant_values": np.nan}
    pair = [np.pad(1.0 * image, **border) for image in (bike[0][25:], bike[1][:-25])]
    with pytest.warns(UserWarning, match="not rectified"):
        lc.stereo(*pair, (0, 35))


def test_a_range_that_cuts_off_the_scene_is_told(bike):
    with pytest.warns(UserWarning, match=r"disparities \(0, 15\) leave out"):
        lc.stereo(*bike[:2], (0, 15))
    wall = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 120)), 1)
    with pytest.warns(UserWarning, match="lie from 20 to 20"):
        lc.stereo(wall[:, :100], wall[:, 20:], (0, 7))


def test_blank_images_have_no_range():
    with pytest.warns(match="is blank"), pytest.warns(UserWarning, match="give disparities"):
        assert lc.stereo(np.zeros((30, 40)), np.zeros((30, 40))).disparities == (0, 39)


def test_rows_that_are_off_are_aligned(bike):
    left, right, truth, given = bike
    y, x = np.indices(truth.shape)
    offset = -0.5 + 2 * x / x.max() + y / y.max()
    moved = [
        ndimage.map_coordinates(c, [y - offset, x], float, mode="nearest")
        for c in np.moveaxis(right, 2, 0)
    ]
    result = lc.stereo(left, np.dstack(moved), (0, 35))
    found = result.vertical_offset - given.vertical_offset
    np.testing.assert_allclose(found, [[-0.5, 1.5], [0.5, 2.5]], atol=0.25)
    assert errors(result, truth) < errors(given, truth) + 1


def test_another_exposure_is_matched(bike):
    left, right, truth, given = bike
    darker = 12 + right * np.linspace(0.5, 0.7, 371)[:, None]
    assert errors(lc.stereo(left, darker, (0, 35)), truth) < errors(given, truth) + 0.5


@pytest.mark.parametrize("options", [{}, {"method": "sublabel", "max_iter": 30}])
def test_masked_pixels_play_no_part(options):
    left, right, truth = scenes.box_pair()
    own, other = np.ones((2, *truth.shape), bool)
    own[5:20, 10:30] = other[35:55, 90:100] = False
    junk = [np.where(m[..., None], x, 1e9) for m, x in ((own, left), (other, right))]
    holes = [np.where(m[..., None], x, np.nan) for m, x in ((own, left), (other, right))]
    result = lc.stereo(*junk, (0, 15), left_mask=own, right_mask=other, **options)
    np.testing.assert_array_equal(result.solution, lc.stereo(*holes, (0, 15), **options).solution)
    assert np.array_equal(np.isnan(result.solution), ~own)
    assert not (result.valid[~own].any() or result.confidence[~own].any())
    assert result.valid[36:54, 95:101].mean() < 0.1  # their matches are masked
    assert score(result.solution, truth)["bad_1"] < 2


def test_the_confidence_ranks_the_errors(bike):
    *_, truth, result = bike
    known = np.isfinite(truth)
    wrong = (np.abs(result.solution - truth) > 1)[known][np.argsort(-result.confidence[known])]
    assert wrong[: len(wrong) // 2].mean() < 0.2 * wrong.mean()
    assert 0 <= result.confidence.min() < result.confidence.max() <= 1


def test_a_floor_is_free(monkeypatch):
    left, right, truth = scenes.floor_pair(noise=25)

    def wrong():
        certified = lc.stereo(left, right, (0, 47), weight=3).certified
        return np.mean(np.abs(certified - truth)[:, 45:] > 1)

    guided = wrong()
    monkeypatch.setattr(guide, "_surface", lambda *_: np.zeros((2, 2)))
    assert guided < 0.5 * wrong()


@pytest.mark.parametrize("model", label_models.MODELS)
def test_every_model(model):
    surface, truth = scenes.texture(3), 9 - 0.04 * np.arange(scenes.WIDTH)
    result = lc.stereo(scenes.view(surface, -truth), scenes.view(surface, 0), (0, 15), model=model)
    assert result.status == "converged" and result.lower_bound <= result.energy
    assert np.mean(np.abs(result.solution - truth) > 1) < 0.02


def test_too_small_a_budget_is_told_in_the_users_figures(bike):
    with pytest.raises(MemoryError, match=r"stereo on 371x250 .* allows 12,000,000") as caught:
        lc.stereo(*bike[:2], (0, 35), memory=12e6)
    needed = float(str(caught.value).split("needs ")[1].split()[0].replace(",", ""))
    assert lc.stereo(*bike[:2], (0, 35), memory=1.02 * needed, max_iter=2).bound_for == "full"


def test_a_small_budget_keeps_the_bound_and_the_answer(bike):
    left, right, truth, whole = bike
    result = lc.stereo(left, right, (0, 35), memory=25e6)
    assert result.bound_for == "full" and result.gap <= 2e-2
    assert result.lower_bound <= whole.energy and whole.lower_bound <= result.energy
    assert errors(result, truth) < errors(whole, truth) + 0.3


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(levels, "COARSE_PIXELS", 3000)
    monkeypatch.setattr(levels, "MIDDLE_PIXELS", 20_000)
    monkeypatch.setattr(haste, "QUICK_CELLS", 0)
    monkeypatch.setattr(views, "MOST_WHOLE_BYTES", 2**22)
    monkeypatch.setattr(views, "STRIP_BYTES", 2**22)


def errors_in_coarse_pixels(result, truth):
    return score(result.solution / 5, truth / 5)["bad_1"]


def test_a_thin_near_object_survives_the_reduced_pairs(as_if_large):
    rng = np.random.default_rng(0)
    wall, wire = 100 + 60 * rng.random((200, 410)), 200 + 50 * rng.random((200, 3))
    left, right = wall[:, :400].copy(), wall[:, 5:405].copy()
    left[:, 200:203] = right[:, 150:153] = wire
    result = lc.stereo(left, right, (0, 63))
    assert np.mean(np.abs(result.solution[:, 200:203] - 50) < 1) > 0.9


def test_with_no_time_there_is_a_reduced_answer(bike, as_if_large):
    left, right, truth, _ = bike
    result = lc.stereo(left, right, (0, 35), time_limit=0)
    assert (result.status, result.bound_for) == ("time_limit", "reduced")
    assert result.solution.shape == result.valid.shape == truth.shape
    assert errors_in_coarse_pixels(result, truth) < 15


@pytest.mark.parametrize("calls", [1, 3, 12, 40])
def test_an_interrupt_at_any_time_gives_an_answer(bike, as_if_large, calls):
    left, right, truth, _ = bike
    answers = iter([False] * calls)
    result = lc.stereo(left, right, (0, 35), callback=StopCheck(lambda: next(answers, True)))
    assert result.status == "stopped" and errors_in_coarse_pixels(result, truth) < 15


@pytest.mark.thorough
def test_no_pair_is_worse_than_sgbm(data):
    for start, names in pairs_by_set(data).items():
        for pair in (load_pair(name, data) for name in names if start != "half"):
            answers = lc.stereo(pair.left, pair.right).solution, filled(sgbm(pair))
            ours, theirs = (bad_share(each, pair, STEREO_SETS.get(start, 2)) for each in answers)
            assert ours < theirs
