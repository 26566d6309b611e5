"""The continuous step's smoother against dense algebra, and the step on its own."""

import numpy as np
import pytest

from bench.motions import speckle_pair
from liftcore.tasks.alignment import Alignment

PLAIN = Alignment(30, np.inf, np.inf, 1, 1, 0, 0, warps=1, longest_step=99)


def refined(settings, field, greys, trusted, threads=1):
    field = np.array(field, np.float32, order="C")
    settings.refine(field, np.float32(greys), trusted, threads)
    return field


@pytest.mark.parametrize("grid", [(1, 1), (2, 3), (1, 40), (19, 37)])
@pytest.mark.parametrize("components", [1, 2])
def test_without_a_match_it_smooths_the_rows_and_then_the_columns(grid, components, simd):
    def smoother(length):
        bends = np.diff(np.eye(length), 2, axis=0)
        return np.linalg.inv(np.eye(length) + PLAIN.stiffness / 1.001 * bends.T @ bends)

    field = np.random.default_rng(0).normal(size=(components, *grid))
    found = refined(PLAIN, field, np.zeros((2, *grid)), np.zeros(grid, bool))
    assert found == pytest.approx(smoother(grid[0]) @ field @ smoother(grid[1]), abs=3e-4)


@pytest.mark.parametrize("components", [1, 2])
def test_steep_planes_and_the_jump_between_them_stay(components):
    y, x = np.indices((40, 50))
    field = [np.where(x + y < 45, 0.8 * y, 40 + 0.1 * x)] * components
    settings = PLAIN._replace(stiffness=3000, jump=0.3, warps=4)
    found = refined(settings, field, np.zeros((2, 40, 50)), np.zeros((40, 50), bool))
    assert found == pytest.approx(np.array(field), abs=0.02)


@pytest.mark.parametrize("components", [1, 2])
def test_it_finds_a_fraction_under_other_light_and_on_any_threads(components):
    motion = np.array([0.3 * (components - 1), -0.4])
    first, second = speckle_pair(lambda places: 0 * places + motion[:, None, None], (200, 220))
    start, trusted = np.zeros((components, 200, 220)), np.ones((200, 220), bool)
    settings = PLAIN._replace(stiffness=3000, anchor=0, warps=6)
    one, two = (refined(settings, start, (first, second + 30), trusted, n) for n in (1, 2))
    wanted = -motion[1:] if components == 1 else motion
    assert np.abs(one - wanted[:, None, None])[:, 5:-5, 5:-5].mean() < 0.01
    assert np.array_equal(one, two)
