import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import liftcore as lc
from bench.motions import difference_cost, moving_discs, texture
from liftcore.cli import main
from liftcore.io import flows
from liftcore.io.files import FileError
from liftcore.solvers.vector_lifting.problem import tabulate
from liftcore.tasks import images
from liftcore.tasks.flow import cost as flow_cost, exhaustive, task


def test_a_repetitive_pattern_is_recovered_exactly():
    """Any shift by the bars' period lines most of them up; only one lines up all."""
    pattern = np.zeros((40, 40))
    for top in 6, 14, 22:
        for left in 6, 14, 22:
            pattern[top : top + 6, left : left + 6] = 1
            pattern[top + 1 : top + 5, left + 1 : left + 5] = 0
    cost = difference_cost(pattern, np.roll(pattern, (-7, 6), (0, 1)), 9)
    result = lc.VectorLifting(cost, lc.TV(0.05, False, "l1"), [np.arange(-9, 10)] * 2).solve()
    assert (result.solution == (6, -7)).all()
    assert (result.energy, result.gap, result.box_share) == (0, 0, 1)


@pytest.mark.parametrize(
    "coupling, weight, kept", [("l1", 0.075, [1, 0]), ("l2", 0.075, [1, 1]), ("l2", 0.105, [0, 0])]
)
def test_only_l2_treats_diagonal_and_straight_motion_alike(coupling, weight, kept):
    """Each disc gains 1 a pixel by moving 5, straight or as (3, 4). Under l1 that is 5 or 7."""
    y, x = np.indices((15, 15))
    disc, labels = np.hypot(x - 7, y - 7) < 5, np.arange(6)
    found = []
    for motion in (5, 0), (3, 4):
        cost = np.full((15, 15, 6, 6), 0.5)
        cost[disc, 0, 0], cost[~disc, 0, 0], cost[(disc, *motion)] = 0.2, 0, 0
        cost[disc] *= 5
        term = lc.TV(5 * weight, coupling=coupling)
        solution = lc.VectorLifting(cost, term, [labels] * 2).solve(1e-2).solution
        found.append(round(np.mean((solution[disc] == motion).all(-1))))
    assert found == kept


def test_the_cost_is_the_documented_one(simd):
    rng = np.random.default_rng(0)
    planes = images.normalised_planes(*rng.random((2, 6, 80, 3)))
    cost = flow_cost.match_cost(*planes, (2, 35))
    table = tabulate(cost, range(480), 2).reshape(cost.shape)
    for y, x, row, column in rng.integers(cost.shape, size=(3000, 4)):
        there, expected = (y + row - 2, x + column - 35), 130
        if 0 <= there[0] < 6 and 0 <= there[1] < 80:
            apart = np.abs(cost.first[:, y, x] - cost.second[(..., *there)].astype(int))
            expected = min(np.minimum(apart, 25).sum(), 255)
        assert table[y, x, row, column] == expected


@pytest.fixture(scope="module")
def scene():
    return moving_discs((48, 64), 8, {(18, 16): (11, 9)})


@pytest.mark.parametrize("model", ["truncated", "tv"])
def test_a_small_object_that_moves_far_is_found_with_what_it_hides(scene, model):
    first, second, truth = scene
    seen = []
    result = lc.optical_flow(first, second, 12, model=model, callback=seen.append)
    assert np.linalg.norm(result.solution - truth, axis=-1).mean() < 0.25
    assert tuple(result.certified[16, 18]) == tuple(seen[-1].solution[16, 18]) == (11, 9)
    assert result.lower_bound <= result.energy and result.gap <= 0.05
    moving = truth.any(-1)
    covered = np.roll(moving, (9, 11), (0, 1)) & ~moving
    assert result.occluded[covered].mean() > 0.7 and result.occluded[~covered].mean() < 0.02


def test_costs_that_do_not_fit_are_computed_as_needed(scene, monkeypatch):
    stored = lc.optical_flow(*scene[:2], (12, 10), model="tv")
    monkeypatch.setattr(exhaustive, "STORED_SHARE", 0)
    computed = lc.optical_flow(*scene[:2], (12, 10), model="tv")
    assert (computed.energy, computed.iterations) == (stored.energy, stored.iterations)
    assert computed.lower_bound == pytest.approx(stored.lower_bound, rel=1e-5)


def test_parts_of_a_pixel_survive_a_change_of_light():
    first = texture((50, 60, 3), grain=1.5)
    second = ndimage.shift(first, (-1.6, 2.3, 0), mode="grid-wrap") * 0.9 + 0.03
    result = lc.optical_flow(first, second, 4)
    assert np.abs(result.solution - (2.3, -1.6))[5:-5, 5:-5].mean() < 0.03


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (2, 2, 3), (12, 13)])
@pytest.mark.parametrize("options", [{}, {"max_motion": 0}, {"weight": 0}, {"weight": 1e12}])
def test_still_and_tiny_pictures_do_not_move(shape, options):
    picture = np.random.default_rng(0).random(shape)
    assert np.abs(lc.optical_flow(picture, picture, **options).solution).max() < 1e-2


def test_the_default_limit_warns():
    with pytest.warns(lc.ConvergenceWarning, match="20 iterations"):
        lc.optical_flow(texture((20, 20), 0), texture((20, 20), 1), 4, model="tv", tol=1e-4)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"second": np.zeros((4, 5))}, ValueError, "first and second must have one size"),
        ({"first": np.full((4, 4), np.inf)}, ValueError, "first must be finite"),
        ({"second_mask": np.zeros((4, 4))}, ValueError, "second has no pixel left"),
        ({"model": "potts"}, ValueError, "model must be one of"),
        ({"memory": 100}, MemoryError, "memory allows 100"),
        ({"max_motion": -1}, ValueError, "max_motion must be"),
        ({"max_motion": (1, 2, 3)}, ValueError, "a pair for x and y"),
        (
            dict.fromkeys(["first", "second"], np.broadcast_to(0, (10**5,) * 2)),
            MemoryError,
            "scale the pictures down",
        ),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lc.optical_flow(**{"first": np.zeros((4, 4)), "second": np.zeros((4, 4))} | arguments)


@pytest.mark.parametrize("suffix, error", [(".flo", 1e-5), (".npy", 1e-5), (".png", 1 / 128)])
def test_files_hold_the_flow(suffix, error, tmp_path):
    field = np.random.default_rng(0).uniform(-100, 100, (3, 5, 2))
    flows.write_flow(tmp_path / f"a{suffix}", field)
    np.testing.assert_allclose(flows.read_flow(tmp_path / f"a{suffix}"), field, 0, error)


def test_damaged_and_unfit_files_are_named(tmp_path):
    flows.write_flow(path := tmp_path / "a.flo", np.ones((2, 3, 2)))
    whole = path.read_bytes()
    assert whole[:12] == b"PIEH\3\0\0\0\2\0\0\0"
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=r"a\.flo"):
            flows.read_flow(path)
    with pytest.raises(FileError, match="below 512"):
        flows.write_flow(tmp_path / "b.png", np.full((1, 1, 2), -600.0))


def test_the_wheel_is_red_to_the_right_and_white_at_rest():
    colours = flows.colour_wheel(np.array([[(0, 0), (2, 0), (-2, 0), (0, 2)]], float))
    assert colours.tolist() == [[[255, 255, 255], [255, 0, 0], [0, 197, 255], [255, 234, 0]]]


def test_the_command_writes_and_scores(scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, picture in zip("ab", scene, strict=False):
        Image.fromarray(np.uint8(255 * picture.clip(0, 1))).save(f"{name}.png")
    flows.write_flow(tmp_path / "t.flo", scene[2])
    flags = "--max-motion 12,10 -o f.png --preview p.jpg --occluded o.png --truth t.flo --json"
    assert main(["flow", "a.png", "b.png", *flags.split()]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["mean_error"] < 0.25 and 1 < figures["occluded"] < 10
    assert flows.read_flow(tmp_path / "f.png")[16, 18] == pytest.approx((11, 9), abs=0.1)
    assert Image.open("p.jpg").size == Image.open("o.png").size == (64, 48)


def test_a_real_pair(data):
    folder, part = data / "flow" / "rubberwhale", np.s_[100:300, 200:500]
    pair = [np.array(Image.open(folder / f"frame{n}.png"))[part] for n in (10, 11)]
    truth = flows.read_flow(folder / "flow10.flo")[part]
    assert flows.score(lc.optical_flow(*pair, 5).solution, truth)["mean_error"] < 0.1


def test_the_certificate_is_about_the_documented_energy(monkeypatch):
    monkeypatch.setattr(task, "_noise", lambda *_: 0)
    first, second, _ = moving_discs((48, 64), 8, {(18, 16): (11, 9)})
    result = lc.optical_flow(first, second, weight=0.7)
    own, other = images.normalised_planes(first[..., None], second[..., None])
    flow = result.certified.astype(int)
    y, x = np.indices((48, 64)) + np.moveaxis(flow[..., ::-1], -1, 0)
    there = flow_cost.features(other)[:, y.clip(0, 47), x.clip(0, 63)].astype(int)
    costs = np.minimum(np.minimum(np.abs(flow_cost.features(own) - there), 25).sum(0), 255)
    energy = np.where((y >= 0) & (y < 48) & (x >= 0) & (x < 64), costs, 130).sum()
    for axis in 0, 1:
        weights = 0.7 * (6 + 50 * np.exp(-np.abs(np.diff(own, axis=axis + 1)).max(0) / 10))
        apart = np.abs(np.diff(flow, axis=axis)).sum(-1)
        energy += (np.rint(2 * weights) / 2 * np.minimum(apart, 8)).sum()
    assert result.energy == pytest.approx(energy, abs=4) and result.bound_for == "candidates"
