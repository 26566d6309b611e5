"""What video brings: far motion, occlusions, noise, blur, rotation, masks and sequences."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage.data import astronaut

import liftcore as lc
from bench.flow import pair_in
from bench.motions import moving_discs, texture
from liftcore.cli import main
from liftcore.io import flows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PHOTO = astronaut()[::2, ::2].astype(float)


def errors(result, truth):
    return np.linalg.norm(result.solution - truth, axis=-1)


def moved(degrees=0, zoom=1, shift=(0, 0)):
    """Return two crops of a photograph, and their flow."""
    angle, places = np.radians(degrees), np.indices((150, 150)) - 75.0
    turn = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    ends = np.tensordot(turn, places, 1) + np.reshape(shift[::-1], (2, 1, 1))
    first = [
        ndimage.map_coordinates(c, ends + 128, mode="reflect") for c in PHOTO.transpose(2, 0, 1)
    ]
    return np.dstack(first), PHOTO[53:203, 53:203], np.dstack((ends - places)[::-1])


@pytest.mark.parametrize(
    "motion",
    [
        {"shift": (50, -40)},
        {"degrees": 15},
        {"zoom": 1.2},
        {"degrees": -8, "zoom": 0.9, "shift": (20, 5)},
    ],
)
def test_pixels_that_leave_the_frame_follow_the_rest(motion):
    first, second, truth = moved(**motion)
    result = lc.optical_flow(first, second)
    outside = (np.abs(truth + np.dstack(np.indices((150, 150))[::-1]) - 74.5) > 77).any(-1)
    assert (
        errors(result, truth)[~outside].mean() < 0.8 and errors(result, truth)[outside].mean() < 3
    )
    assert result.occluded[outside].mean() > 0.95
    assert result.confidence[outside].mean() < 0.1 * result.confidence[~outside].mean()


def test_noise_and_blur():
    first, second, truth = moved(shift=(22.5, 9))
    rng = np.random.default_rng(0)
    noisy = [image + rng.normal(0, 10, image.shape) for image in (first, second)]
    blurred = first, ndimage.uniform_filter1d(second, 7, 1)
    for pair, most in (noisy, 0.4), (blurred, 1):
        assert errors(lc.optical_flow(*pair), truth)[:135, :120].mean() < most


@pytest.mark.parametrize("motion", [(150, 60), (-35, 120)])
def test_a_small_object_crosses_the_frame(motion):
    first, second, truth = moving_discs((200, 260), 9, {(60, 50): motion})
    wrong = errors(lc.optical_flow(first, second), truth) > 1
    assert (
        wrong[ndimage.binary_erosion(truth.any(-1), iterations=2)].mean() < 0.03
        and wrong.mean() < 0.005
    )


@pytest.mark.parametrize("model", ["truncated", "tv"])
def test_a_range_that_cuts_off_the_motion_is_told(model):
    first, second, _ = moved(shift=(30, 0))
    with pytest.warns(UserWarning, match="reaches 30 pixels along x"):
        result = lc.optical_flow(first, second, 5, model=model, max_iter=2)
    assert np.abs(result.certified).max() <= 5


def test_a_range_settles_a_repeated_pattern_without_a_warning():
    first = np.tile(texture((16, 16)), (6, 6))
    result = lc.optical_flow(first, np.roll(first, 7, 1), 8)
    assert np.median(errors(result, (7, 0))) < 0.05


@pytest.mark.parametrize("options", [{}, {"model": "tv", "max_motion": 7}])
def test_masked_pixels_play_no_part(options):
    first, second, truth = moved(shift=(6, -3))
    own, other = np.ones((2, 150, 150), bool)
    own[20:50, 30:60] = other[90:120, 80:110] = False
    junk, holes = (
        [np.where(m[..., None], x, fill) for m, x in ((own, first), (other, second))]
        for fill in (1e9, np.nan)
    )
    result = lc.optical_flow(*junk, first_mask=own, second_mask=other, **options)
    np.testing.assert_array_equal(result.solution, lc.optical_flow(*holes, **options).solution)
    assert np.array_equal(np.isnan(result.solution[..., 0]), ~own)
    assert result.occluded[96:120, 77:101].mean() > 0.9 and not result.confidence[~own].any()
    assert np.nanmean(errors(result, truth)) < 0.3


def test_the_warp_lays_the_second_picture_over_the_first():
    first, second, truth = moved(shift=(6, -3))
    warped = lc.warp(second, truth)
    np.testing.assert_allclose(warped[3:, :-6], first[3:, :-6], atol=1e-6)
    assert np.isnan(warped[:3]).all() and np.isnan(warped[:, -6:]).all()
    assert lc.warp([[0, 2]], [[(0.25, 0), (np.nan, 0)]], fill=7).tolist() == [[0.5, 7]]
    with pytest.raises(ValueError, match=r"flow must have shape \(150, 150, 2\)"):
        lc.warp(second, truth[1:])


@pytest.mark.parametrize(("name", "second"), [("f.flo", "f_0001.flo"), ("%02d.flo", "01.flo")])
def test_the_command_takes_a_sequence(name, second, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for frame, start in zip("abc", (40, 30, 45), strict=True):
        Image.fromarray(np.uint8(PHOTO[50:110, start : start + 80])).save(f"{frame}.png")
    Image.fromarray(np.indices((60, 80))[0] > 4).save("mask.png")
    flags = "--json --warped w.png --confidence c.npy --preview p.png --first-mask mask.png"
    assert main(["flow", "a.png", "b.png", "c.png", "-o", name, *flags.split()]) == 0
    lines = [*map(json.loads, capsys.readouterr().out.splitlines())]
    assert [line["first"] for line in lines] == ["a.png", "b.png"] and lines[1]["output"] == second
    flow = flows.read_flow(Path(second))
    assert np.isnan(flow[:5]).all() and np.abs(flow[5:] - (-15, 0)).mean() < 0.2
    warped, wanted = (np.array(Image.open(n), int)[6:, 17:] for n in ("w_0001.png", "b.png"))
    assert np.abs(warped - wanted).mean() < 1
    assert main(["flow", "a.png", "b.png", "c.png", "-o", name, "--truth", second]) == 1


def test_the_ball_in_the_backyard(data):
    flow = lc.optical_flow(*pair_in(data / "flow" / "backyard")).solution
    assert np.abs(flow[99:109, 162:172] - (-7, 21)).max() < 4
