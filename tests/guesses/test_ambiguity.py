"""Where the pictures do not decide a disparity or a flow, the result says so."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from bench.confidence import excess, stereo_figures
from bench.problems import STEREO_SETS, load_pair, pairs_by_set

SEEDS = pytest.mark.parametrize("seed", range(3))
TASKS = {
    "stereo": lambda one, other: lc.stereo(one, other, (0, 15)),
    "flow": lc.optical_flow,
}


def scene(rng, shape=(96, 160)):
    return 110 + 150 * ndimage.gaussian_filter(rng.normal(size=shape), 1.2)


def seen(rng, wide, shift=6):
    views = wide[:, :-shift], wide[:, shift:]
    return [(view + rng.normal(0, 2, view.shape)).clip(0, 255).astype(np.uint8) for view in views]


@SEEDS
@pytest.mark.parametrize("task", TASKS)
def test_a_saturated_sky_has_no_confidence(task, seed):
    rng = np.random.default_rng(seed)
    wide = scene(rng)
    wide[:40] = 300
    result = TASKS[task](*seen(rng, wide))
    assert result.confidence[:38].max() == 0
    assert np.quantile(result.confidence[45:, 20:], 0.05) > 0.5
    if task == "stereo":
        assert not result.valid[:38].any()
        assert result.valid[45:, 20:].mean() > 0.99


@SEEDS
def test_a_flow_over_plain_noise_is_not_sure(seed):
    rng = np.random.default_rng(seed)
    wide = scene(rng, (160, 200))
    wide[:100] = 120
    confidence = lc.optical_flow(*seen(rng, wide, 2)).confidence
    assert np.mean(confidence[:85] > 0.5) < 0.2
    assert np.mean(confidence[105:, 5:] > 0.5) > 0.95


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("black", [(0,), (1,), (0, 1)])
def test_a_black_frame_is_named(task, black):
    rng = np.random.default_rng(0)
    pair = [view * (side not in black) for side, view in enumerate(seen(rng, scene(rng)))]
    name = {"stereo": ("left", "right"), "flow": ("first", "second")}[task][black[0]]
    with pytest.warns(UserWarning) as caught:
        result = TASKS[task](*pair)
    assert any(str(each.message).startswith(f"{name} is blank") for each in caught)
    assert not result.confidence.any()
    assert task == "stereo" or not result.solution.any()


@SEEDS
def test_the_flow_across_a_cut_is_at_rest(seed):
    rng = np.random.default_rng(seed)
    with pytest.warns(UserWarning, match="do not show one scene"):
        result = lc.optical_flow(scene(rng, (160, 200)), scene(rng, (160, 200)))
    assert not result.solution.any() and not result.confidence.any()


@pytest.mark.parametrize(("seed", "period"), [(0, 13.7), (1, 10.4), (2, 19.2)])
def test_no_wrong_part_of_a_fence_is_valid(seed, period):
    rng, (y, x) = np.random.default_rng(seed), np.indices((160, 320))
    behind, pair = scene(rng, (160, 330)), []
    for side in 0, 1:
        along = x + 30.2 * side
        slats = 128 + 70 * np.tanh(3 * np.sin(2 * np.pi * along / period))
        fence = (along >= 100) & (along < 290) & (y >= 16) & (y < 144)
        pair.append(np.where(fence, slats, behind[y, x + 4 * side]) + rng.normal(0, 2, x.shape))
    with pytest.warns(UserWarning, match="a pattern repeats"):
        result = lc.stereo(*pair, (0, 63))
    wrong = result.valid & (np.abs(result.solution - 30.2) > 2)
    assert wrong[16:144, 100:290].mean() < 0.1
    assert result.valid[:, 10:60].mean() > 0.9


def test_the_excess_is_zero_for_the_ideal_ranking_alone():
    errors = np.array([0.0, 0, 1, 0])
    assert excess(-errors, errors) == 0
    assert excess(errors, errors) == pytest.approx((1 + 1 / 2 + 1 / 3) / 4)


@pytest.mark.parametrize(("name", "most"), [("midd3", 2.5), ("eth3d", 1.0)])
def test_the_confidence_ranks_the_errors_of_real_pairs(data, name, most):
    pairs = (load_pair(each, data) for each in pairs_by_set(data)[name])
    assert np.mean([stereo_figures(pair, STEREO_SETS[name], "cpu")[0] for pair in pairs]) < most
