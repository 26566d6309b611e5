import numpy as np
import pytest
from PIL import Image
from skimage.data import stereo_motorcycle

import liftcore as lc
from bench.problems import MIDDLEBURY, load_pair
from liftcore.io.disparity import score
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.sublabel import inputs as sublabel_inputs
from liftcore.tasks.images import normalised_planes
from liftcore.tasks.stereo import levels, models
from liftcore.tasks.stereo.cost import View
from tests import scenes
from tests.labelling import oracles
from tests.stereo.oracles import documented_cost, documented_ends, documented_weights, random_view


@pytest.mark.parametrize("search", [range(21), range(-9, 4), range(140, 170), range(-160, 160)])
@pytest.mark.parametrize(("side", "guided"), [(-1, False), (1, False), (-1, True), (1, True)])
@pytest.mark.parametrize("block", [1, 2])
def test_cost_kernel(search, side, guided, block, simd):
    view = random_view(search, side, guided, (7, 149 + guided), block)
    expected = documented_cost(
        view.own.planes[:3], view.other.planes[:3], search, side, view.other.known
    )
    if block > 1:
        padded = np.pad(expected, [(0, 1), (0, 1), (0, 0)], "edge")
        expected = (padded[:-1:2, :-1:2] + padded[1::2, 1::2] + 1) // 2
    if guided:
        labels, hint = np.arange(len(search)), view.guide.hint[..., None]
        expected += np.rint(7.8 * np.minimum(np.abs(labels - hint) / 3, 1)) * (hint >= 0)
        expected += documented_ends(labels, hint, len(labels), 3)
        places = (labels + view.guide.shift[..., None]) % len(labels)
        expected = np.take_along_axis(expected, places, 2)
    np.testing.assert_array_equal(view.rows(Cpu(2), 2, len(expected)), expected[2:])


def test_the_default_certificate_is_about_the_documented_energy(monkeypatch):
    left, right, _ = scenes.floor_pair()
    made, match = [], levels.match
    monkeypatch.setattr(levels, "match", lambda *a: made.append(match(*a)) or made[-1])
    monkeypatch.setattr(models, "steps_of_a_jump", lambda span: 5)
    result, view = lc.stereo(left, right, (0, 47)), made[0].view
    planes, guide, disparity = view.own.planes[:3], view.guide, result.certified
    cost = documented_cost(planes, view.other.planes[:3], range(48))
    energy = np.take_along_axis(cost, disparity.astype(int)[..., None], 2).sum()
    misses = np.rint(78 * 0.03 * np.minimum(np.abs(disparity - guide.hint) / 3, 1))
    energy += misses[guide.hint >= 0].sum()
    energy += documented_ends(disparity, guide.hint, 48, 4).sum()
    above = (disparity - guide.shift) % 48
    for axis, weights in enumerate(documented_weights(planes, whole=True)):
        steps = np.abs(np.diff(above, axis=axis, append=above.take([-1], axis)))
        energy += np.sum(np.rint(78 * 2 * weights) * np.minimum(steps, 5))
    assert result.energy == pytest.approx(energy, rel=1e-4) and result.gap <= 2e-2


def test_the_certificate_is_about_the_documented_energy():
    left, right, _ = scenes.box_pair()
    result = lc.stereo(left, right, (2, 12), model="tv", weight=2, tol=1e-6)
    planes = normalised_planes(left, right)
    case = oracles.Case(
        cost=documented_cost(*planes, range(2, 13), units=39),
        weights=[39 * 2 * each for each in documented_weights(planes[0])],
        isotropic=False,
        labels=np.arange(2.0, 13),
        spacing=np.ones(2),
        mask=np.ones(left.shape[:2], bool),
    )
    assert result.energy == pytest.approx(case.energy(result.certified), rel=1e-5)
    assert result.lower_bound == pytest.approx(oracles.max_flow_optimum(case), rel=1e-5)


@pytest.mark.parametrize(
    ("ground", "box", "search"),
    [
        (3, 11, (0, 15)),
        (20, 28, (17, 32)),
        (-12, -4, (-15, 0)),
        (-4, 4, (-8, 8)),
        (-3, -11, (-15, 0)),
    ],
)
def test_occlusions_are_found_and_filled(ground, box, search, simd):
    left, right, truth = scenes.box_pair(ground, box)
    result = lc.stereo(left, right, search)
    assert score(result.solution, truth)["bad_1"] < 0.5
    hidden = np.s_[18:42, 43:49] if box > ground else np.s_[18:42, 86:92]
    assert result.valid[hidden].mean() < 0.1
    seen_at = np.arange(scenes.WIDTH) - truth
    in_view = (seen_at >= 0) & (seen_at < scenes.WIDTH)
    assert result.valid[~in_view].mean() < 0.4  # a tolerance of one pixel lets one column pass
    assert result.valid[in_view].mean() > 0.94


@pytest.mark.parametrize("shift", [4.25, 4.5, 4.8, -2.4])
def test_fractions_of_a_pixel(shift):
    surface = scenes.texture(2)
    result = lc.stereo(scenes.view(surface, 0), scenes.view(surface, shift), (-6, 8))
    assert abs(result.solution - shift).mean() < 0.15
    assert np.all(result.certified % 1 == 0)


def test_a_slanted_surface_goes_on_into_the_border():
    truth = 22 - 0.12 * np.arange(scenes.WIDTH)
    surface = scenes.texture(3)
    result = lc.stereo(scenes.view(surface, -truth), scenes.view(surface, 0), (0, 31))
    assert abs(result.solution - truth)[:, :15].mean() < 0.6  # a flat fill is off by 1.5


@pytest.mark.parametrize(
    "convert",
    [
        lambda image: image.astype(np.uint16) * 257,
        lambda image: image.astype(">u2") * 16,
        lambda image: image / np.float32(255),
        lambda image: image * 1e-9 - 1e-7,
        lambda image: np.dstack([image, image[..., 0]]),
        np.asfortranarray,
        Image.fromarray,
    ],
)
def test_depth_and_range_do_not_matter(convert):
    left, right, _ = scenes.box_pair()
    expected = lc.stereo(left, right, (0, 15)).solution
    assert abs(lc.stereo(convert(left), convert(right), (0, 15)).solution - expected).mean() < 0.01


def test_grey_and_mixed_pairs():
    left, right, truth = scenes.box_pair()
    for pair in (left.mean(2), right.mean(2)), (left, right.mean(2, keepdims=True)):
        assert score(lc.stereo(*pair, (0, 15)).solution, truth)["bad_1"] < 2


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 3), (20, 20)])
@pytest.mark.parametrize("search", [(0, 0), (-3, 30)])
def test_tiny_and_blank_images(shape, search):
    for image in np.zeros(shape), np.random.default_rng(0).random(shape):
        solution = lc.stereo(image, image, search).solution
        assert solution.shape == shape
        assert np.all((solution >= search[0]) & (solution <= search[1]))


def test_options_reach_the_solver():
    left, right, _ = scenes.box_pair()
    for options, status in [
        ({"max_iter": 1}, "max_iter"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda _: True}, "stopped"),
    ]:
        assert lc.stereo(left, right, (0, 15), tol=0, **options).status == status


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"right": np.zeros((4, 6))}, ValueError, r"one size, got \(4, 5\) and \(4, 6\)"),
        ({"left": np.zeros((3, 4, 5))}, ValueError, "left must be an image"),
        ({"left": "left.png"}, TypeError, "left must hold real numbers, got str"),
        (
            {"right": np.full((4, 5), np.inf)},
            ValueError,
            r"right must be finite or NaN, got inf at \(0, 0",
        ),
        ({"right": np.full((4, 5), np.nan)}, ValueError, "right has no pixel left"),
        ({"left_mask": np.ones((5, 4))}, ValueError, "left_mask must have the grid's shape"),
        ({"model": "potts"}, ValueError, "model must be one of"),
        ({"memory": 100}, MemoryError, "stereo on 5x4 pixels needs"),
        ({"disparities": 64}, TypeError, "disparities must be a pair"),
        ({"disparities": (3, 1)}, ValueError, r"disparities must be \(lowest, highest\)"),
        ({"disparities": (0, 2.5)}, ValueError, "disparities must be a whole number"),
        ({"disparities": (5, 9)}, ValueError, "match no pixel"),
        ({"disparities": (0, 10**30)}, ValueError, "disparities .* too many"),
        ({"weight": np.inf}, ValueError, "weight must be finite"),
        ({"tol": -1}, ValueError, "tol must be"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"left": np.zeros((4, 5)), "right": np.zeros((4, 5)), "disparities": (0, 2)}
    with pytest.raises(error, match=message):
        lc.stereo(**arguments | changes)


def test_too_large_a_pair_is_refused():
    image = np.broadcast_to(np.uint8(0), (10**5, 10**5))
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes.*narrow the range"):
        lc.stereo(image, image, (0, 999))


def test_a_real_pair():
    left, right, truth = stereo_motorcycle()
    result = lc.stereo(left, right, (0, 63), tol=1e-2)
    assert result.gap <= 1e-2
    assert score(result.solution, truth)["bad_2"] < 6
    assert score(result.solution, np.where(result.valid, truth, np.nan))["bad_2"] < 4.5


def test_middlebury_accuracy(data):
    pairs = [load_pair(name, data) for name in MIDDLEBURY]
    scores = [score(lc.stereo(p.left, p.right, (0, p.highest)).solution, p.truth) for p in pairs]
    assert np.mean([s["bad_2"] for s in scores]) <= 5
    assert np.mean([s["bad_1"] for s in scores]) <= 8


@pytest.mark.parametrize(
    "options", [{}, {"intervals": 1, "subpixel": 1}, {"subpixel": 3}, {"model": "isotropic"}]
)
def test_the_sublabel_method(options):
    left, right, truth = scenes.box_pair(ground=3.5)
    result = lc.stereo(left, right, (-2, 14), method="sublabel", **options)
    assert np.mean(np.abs(result.solution - truth) > 1) < 0.03
    assert result.lower_bound <= result.relaxed_energy <= result.energy
    if not options:
        assert np.median(np.abs(result.certified - truth)) < 0.1


@pytest.mark.parametrize("shift", [4.1, 4.25, 4.7])
def test_sublabels_certify_fractions_of_a_pixel(shift):
    pair = [scenes.view(scenes.texture(2), each) for each in (0, shift)]
    plain, fine = (lc.stereo(*pair, (0, 8), method=method) for method in ("lifting", "sublabel"))
    assert np.median(abs(fine.certified - shift)) < np.median(abs(plain.certified - shift))
    assert np.median(abs(fine.solution - shift)) < 0.01
    assert (fine.relaxed_energy, fine.lower_bound) == (plain.energy, plain.lower_bound)


def test_strips_make_the_whole_cost_but_never_hold_it(monkeypatch):
    left, right, _ = scenes.box_pair()
    whole = lc.stereo(left, right, (0, 14), method="sublabel", model="tv", max_iter=30)
    heights, rows = [], View.rows
    monkeypatch.setattr(sublabel_inputs, "STRIP_CELLS", 1)
    monkeypatch.setattr(View, "rows", lambda *a: heights.append(a[3] - a[2]) or rows(*a))
    in_strips = lc.stereo(left, right, (0, 14), method="sublabel", model="tv", max_iter=30)
    assert max(heights) == 8
    assert np.array_equal(in_strips.certified, whole.certified)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sgm"}, "method must be one of"),
        ({"method": "sublabel", "model": "huber"}, "model must be 'truncated', 'tv' or"),
        ({"intervals": 3}, "need the method 'sublabel'"),
        ({"method": "sublabel", "intervals": 11}, "intervals must be at most 10"),
        ({"method": "sublabel", "subpixel": 17}, "subpixel must be 16 or less"),
    ],
)
def test_bad_sublabel_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lc.stereo(np.eye(9), np.eye(9), (0, 5), **options)


def test_a_heavy_weight_keeps_the_right_view():
    surface = scenes.texture(2)
    result = lc.stereo(scenes.view(surface, 0), scenes.view(surface, 5), (0, 31), weight=100)
    assert result.valid.mean() > 0.9


def test_a_far_sky_does_not_wrap_round_to_the_highest_disparity(data):
    pair = load_pair("kitti_000029", data)
    assert np.count_nonzero(lc.stereo(pair.left, pair.right, (0, 127)).solution > 118) < 100


@pytest.mark.parametrize("tol", [None, 0.1])
@pytest.mark.parametrize("nearest", [40, 63])
def test_a_thin_near_pole_survives_and_casts_its_occlusion(nearest, tol):
    ground, pole = np.random.default_rng(0).random((2, 250, 401))
    left, right = ground.copy(), np.roll(ground, -4, 1)
    left[:, 200:205] = right[:, 200 - nearest : 205 - nearest] = pole[:, :5]
    result = lc.stereo(left, right, (0, 63), tol=tol)
    assert result.bound_for == "full" and np.mean(abs(result.solution[:, 202] - nearest) < 1) > 0.9
    assert result.valid[:, 205 - nearest : 208 - nearest].mean() < 0.3
