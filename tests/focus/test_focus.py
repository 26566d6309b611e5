import numpy as np
import pytest
from PIL import Image

import liftcore as lc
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
