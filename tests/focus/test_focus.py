import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import liftcore as lc
from liftcore.cli import main
from liftcore.tasks.label_models import MODELS
from tests import scenes

INNER = np.s_[12:-12, 12:-12]


@pytest.mark.parametrize("motion", [0, 1.5])
def test_depth_between_the_frames_and_a_sharp_image(motion):
    stack, depth, sharp = scenes.focal_stack(128, 7, motion)
    result = lc.depth_from_focus(stack)
    refined, whole = (np.median(np.abs(d - depth)) for d in (result.solution, result.certified))
    assert refined < min(0.15, 0.7 * whole)
    assert np.mean(np.abs(result.solution - depth) > 1) < 0.05
    best_frame = min(np.std(frame - sharp) for frame in stack)
    assert np.std((result.all_in_focus - sharp)[INNER]) < 0.5 * best_frame
    steps = 3 * motion
    to_middle = np.array([[1 + steps / 200, 0, steps], [0, 1 + steps / 200, -steps], [0, 0, 1]])
    assert to_middle @ result.transforms[-1] @ [64, 64, 1] == pytest.approx([64, 64, 1], abs=0.3)


def test_colour_positions_and_no_alignment():
    stack = scenes.focal_stack(64, 5)[0]
    plain = lc.depth_from_focus(stack, align=False)
    frames = list(stack[..., None] * [256, 128, 384])
    result = lc.depth_from_focus(frames, [50, 40, 30, 20, 10], align=False)
    assert np.allclose(result.solution, 50 - 10 * plain.solution, atol=0.01)
    assert np.allclose(result.all_in_focus[..., 1], 128 * plain.all_in_focus, atol=0.1)
    assert np.all(result.transforms == np.eye(3))


def test_the_button_stands_on_its_case_and_that_on_the_board(data):
    files = sorted((data / "focus" / "pcb").glob("*.jpg"))
    depth = lc.depth_from_focus([Image.open(file).reduce(4) for file in files]).solution
    button, case, board = depth[165:235, 230:300], depth[280:320, 180:350], depth[30:90, 100:450]
    assert button.min() > case.max() + 1 > board.max() + 2


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 40, 40), (2, 1, 50, 3)])
def test_a_blank_stack_stays_blank(shape):
    assert np.all(lc.depth_from_focus(np.full(shape, 9)).all_in_focus == pytest.approx(9))


@pytest.mark.parametrize(
    ("stack", "positions", "message"),
    [
        (np.ones((4, 4)), None, r"stack must have shape \(frames, height"),
        ([np.ones((4, 4))], None, "two frames or more"),
        ([np.ones((4, 4)), np.ones((4, 5))], None, r"stack\[1\] has shape"),
        (np.full((2, 3, 3), np.nan), None, r"stack\[0\] must be finite"),
        (np.ones((3, 4, 4)), [1, 2], "each of 3 frames"),
        (np.ones((3, 4, 4)), [1, 3, 2], "increasing or decreasing"),
    ],
)
def test_bad_arguments_are_named(stack, positions, message):
    with pytest.raises(ValueError, match=message):
        lc.depth_from_focus(stack, positions)


def banded_stack(count):
    texture = 128 + 100 * gaussian_filter(np.random.default_rng(0).normal(size=(96, 144)), 0.8)
    depth = np.tile(np.arange(144) * count // 144, (96, 1))
    blurred = [gaussian_filter(texture, 0.6 * k) for k in range(count)]
    return [np.choose(np.abs(depth - k), blurred) for k in range(count)], depth


def test_flicker_is_evened_out():
    steady = banded_stack(6)[0]
    gains = [1.1, 0.9, 1.2, 1, 0.8, 1.05]
    calm = lc.depth_from_focus(steady)
    flickering = lc.depth_from_focus([g * frame for g, frame in zip(gains, steady, strict=True)])
    assert np.abs(flickering.all_in_focus - calm.all_in_focus).mean() < 0.3
    assert np.abs(flickering.solution - calm.solution).mean() < 0.02


def test_frames_out_of_order_get_a_warning():
    frames = banded_stack(12)[0]
    with pytest.warns(UserWarning, match="seem to be out of order"):
        lc.depth_from_focus([frames[k - 1] for k in sorted(range(1, 13), key=str)])


@pytest.mark.parametrize("order", ["shell", "reversed"])
def test_the_command_takes_numbered_frames_in_their_order(order, tmp_path):
    frames, depth = banded_stack(12)
    names = [str(tmp_path / f"f{k}.npy") for k in range(1, 13)]
    for name, frame in zip(names, frames, strict=True):
        np.save(name, frame)
    given = sorted(names) if order == "shell" else names[::-1]
    assert main(["depth-from-focus", *given, "-o", str(tmp_path / "depth.npy")]) == 0
    expected = depth if order == "shell" else 11 - depth
    assert np.mean(np.abs(np.load(tmp_path / "depth.npy") - expected) > 1) < 0.05


def test_every_model_finds_the_depth():
    stack, depth, _ = scenes.focal_stack(128, 7)
    results = [lc.depth_from_focus(stack, align=False, model=model) for model in MODELS]
    assert all(np.median(np.abs(result.solution - depth)) < 0.25 for result in results)
    assert len({result.energy for result in results}) == len(MODELS) - 1  # no jump is truncated
    with pytest.raises(ValueError, match="model must be"):
        lc.depth_from_focus(stack, model="potts")
