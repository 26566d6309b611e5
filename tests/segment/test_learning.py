"""Classes that are learned from strokes or a box."""

import numpy as np
import pytest
from scipy import ndimage

import liftcore as lc
from bench import segmentation


def patchwork(shape, palette, seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3)
    return np.array(palette)[np.digitize(smooth, np.quantile(smooth, [1 / 3, 2 / 3]))]


def scene(shape=(120, 160)):
    """A ball and its background of three colours each, with one mean."""
    ball = np.linalg.norm((np.indices(shape).T - np.divide(shape, 2)).T, axis=0) < min(shape) / 4
    inner = patchwork(shape, [(200, 60, 60), (60, 200, 60), (60, 60, 200)], 0)
    outer = patchwork(shape, [(40, 140, 140), (140, 40, 140), (140, 140, 40)], 1)
    noise = np.random.default_rng(2).normal(0, 8, inner.shape)
    return (np.where(ball[..., None], inner, outer) + noise).clip(0, 255).astype(np.uint8), ball


IMAGE, BALL = scene()
BOX = 42, 22, 118, 98
STROKES = np.full(BALL.shape, -1)
STROKES[8, 10:150] = STROKES[110, 10:150] = 0
STROKES[60, 56:104] = STROKES[40:80, 80] = 1


@pytest.mark.parametrize(
    "options", [{"scribbles": STROKES}, {"box": BOX}, {"box": BOX, "scribbles": STROKES}]
)
def test_classes_of_many_colours(options):
    result = lc.segment(IMAGE, **options)
    assert result.fit == "mixtures" and np.mean(result.solution != BALL) < 0.003
    assert result.status == "converged" and result.lower_bound <= result.energy
    assert result.classes[1] == pytest.approx(IMAGE[result.solution == 1].mean(0))
    assert np.mean(lc.segment(IMAGE, scribbles=STROKES, fit="means").solution != BALL) > 0.1


def test_the_numbers_of_the_classes_do_not_matter():
    swapped = lc.segment(IMAGE, scribbles=np.where(STROKES < 0, -1, 1 - STROKES))
    assert np.mean(swapped.solution == BALL) < 0.003


@pytest.mark.parametrize("options", [{}, {"isotropic": False}, {"model": "ordered"}])
def test_three_classes(options):
    image, strokes, truth = IMAGE.copy(), STROKES.copy(), BALL.astype(int)
    image[30:90, 125:150], truth[30:90, 125:150], strokes[50:70, 137] = (
        image[30:90, 125:150] // 4 + 190,
        2,
        2,
    )
    assert np.mean(lc.segment(image, scribbles=strokes, **options).solution != truth) < 0.005


def test_only_mixtures_leave_out_an_unmarked_twin():
    image = np.hstack([IMAGE, IMAGE])
    found = lc.segment(
        image,
        scribbles=np.hstack([STROKES, np.minimum(STROKES, 0) * (STROKES != 1) - (STROKES == 1)]),
    )
    assert np.mean(found.solution != np.hstack([BALL, 0 * BALL])) < 0.003
    flat = np.hstack([BALL, BALL]) + np.random.default_rng(0).normal(0, 0.2, (120, 320))
    found = lc.segment(flat, scribbles=np.hstack([STROKES, np.full_like(STROKES, -1)]))
    assert found.fit == "means" and np.mean(found.solution != np.hstack([BALL, BALL])) < 0.003


def test_a_click_spoils_no_box():
    click = np.full(BALL.shape, -1)
    click[55, 70] = 1
    assert np.mean(lc.segment(IMAGE, box=BOX, scribbles=click).solution != BALL) < 0.003


@pytest.mark.parametrize("shading", [0, 0.4])
def test_a_stroke_on_one_cell_finds_all(shading):
    y, x = np.indices((256, 256))
    cells, strokes = np.hypot(x % 64 - 32, y % 64 - 32) < 15, np.full(x.shape, -1)
    strokes[32, 24:40], strokes[2, 10:250] = 1, 0
    image = ndimage.gaussian_filter(cells * (1 + shading * x / 256), 2)
    assert np.mean(lc.segment(image, scribbles=strokes).solution != cells) < 0.03


def test_an_empty_box_gets_a_warning():
    with pytest.warns(UserWarning, match="found no object in the box"):
        lc.segment(np.zeros((40, 40)), [0, 1], box=(10, 10, 30, 30))


def test_a_box_in_a_volume_with_spacing():
    image, ball = scene((48, 60, 72))
    result = lc.segment(image[::3], box=(19, 13, 2, 53, 47, 14), spacing=(3, 1, 1))
    assert np.mean(result.solution != ball[::3]) < 0.003


def test_a_small_box_in_a_large_image():
    image, truth = np.full((1500, 1500), 90.0), np.zeros((1500, 1500), bool)
    truth[700:712, 300:309] = True
    image += 60 * truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    assert np.count_nonzero(lc.segment(image, box=(295, 695, 315, 718)).solution != truth) <= 4


def test_marks_are_kept_and_masked_pixels_are_ignored():
    image, strokes, mask = IMAGE.astype(float), STROKES.copy(), np.indices(BALL.shape).sum(0) > 90
    image[~mask], strokes[60, 80], strokes[115, 155] = np.nan, 0, 1
    found = lc.segment(image, scribbles=strokes, mask=mask).solution
    assert np.array_equal(found[mask & (strokes >= 0)], strokes[mask & (strokes >= 0)])
    assert np.mean(found != np.where(mask, BALL, -1)) < 0.01


@pytest.mark.parametrize("scale", [2.0**-500, 1 / 256, 2.0**500])
def test_the_range_changes_nothing(scale):
    assert np.mean(lc.segment(IMAGE * scale, box=BOX).solution != BALL) < 0.003


@pytest.mark.parametrize("shape", [(2,), (40,), (1, 9), (2, 2), (30, 1, 7), (3, 200)])
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.filterwarnings("ignore:found no object")
def test_degenerate_images(shape, noise):
    image, marks = noise * np.random.default_rng(0).random(shape), np.full(shape, -1)
    marks.flat[[0, -1]] = 0, 1
    found = lc.segment(image, scribbles=marks, fit="mixtures").solution
    assert found.flat[[0, -1]].tolist() == [0, 1]
    assert not lc.segment(image, box=[0] * len(shape) + [1] * len(shape)).solution.flat[1:].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": (1, 2, 3)}, r"box must be \(x0, y0, x1, y1\)"),
        ({"box": (50, 2, 30, 40)}, "box must have its top left corner first"),
        ({"box": (200, 2, 300, 40)}, "whose size is 160 x 120"),
        ({"box": (0, 0, np.nan, 9)}, "box must be finite"),
        ({"box": (0.2, 0.2, 0.8, 0.8)}, "box must be in pixels"),
        ({"box": (0, 0, 160, 120)}, "needs some background"),
        ({"box": (0, 0, 50, 50), "scribbles": STROKES}, "0 or -1 outside the box"),
        ({"box": BOX, "classes": 3}, "class 1 has none"),
        ({"fit": "mixtures"}, "needs scribbles or a box"),
        ({"fit": "mixtures", "box": BOX, "classes": np.eye(3)}, "at most their number"),
        ({"fit": "gmm"}, "fit must be one of"),
        ({"model": "tv"}, "model must be one of"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lc.segment(IMAGE, **options)


@pytest.mark.parametrize(("hint", "most"), [("scribbles", 1.3), ("box", 2.0)])
def test_real_photographs(hint, most, data):
    photographs = segmentation.load_photographs(data).values()
    errors = [
        p.error(lc.segment(p.image, **{hint: getattr(p, hint)}).solution) for p in photographs
    ]
    assert np.mean(errors) < most
