"""Past 2^31 cells, where an index of 32 bits would wrap. The optimum is known: stripes, from which
TV must remove specks that are cheaper by 1."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime import machine

pytestmark = pytest.mark.thorough


def need(gigabytes):
    if machine.available_memory() < gigabytes * 1e9:
        pytest.skip(f"needs {gigabytes} GB of memory")


def fill(cost, truth, specks):
    """`cost` is (pixel, cell)."""
    assert cost.size > 2**31
    cost[:] = 200
    pixels = np.arange(len(cost))
    cost[pixels, truth.ravel()] = specks.ravel()
    cost[pixels[specks.ravel()], truth[specks] + 2] = 0


def check(result, answer, energy):
    assert result.status == "converged"
    assert np.array_equal(result.solution, answer)
    assert result.lower_bound <= result.energy == energy


def test_a_joint_cost_on_an_image():
    need(6)
    y, x = np.indices((1024, 1056))
    answer, specks = np.stack([y // 24, x // 32], -1), (y % 24 == 9) & (x % 32 == 9)
    cost = np.empty((*y.shape, 45, 45), np.uint8)
    fill(cost.reshape(y.size, -1), answer @ [45, 1], specks)
    result = lc.VectorLifting(cost, lc.TV(1, False, "l1")).solve()
    check(result, answer, specks.sum() + sum(np.diff(answer, axis=a).sum() for a in (0, 1)))


def test_a_chain_from_a_mapped_file(tmp_path):
    need(19)
    x = np.arange(2_110_000)
    answer, specks = x // 2100, x % 2100 == 9
    cost = np.memmap(tmp_path / "cost", np.uint16, "w+", shape=(len(x), 1024))
    (tmp_path / "cost").unlink()
    fill(cost, answer, specks)
    check(lc.Lifting(cost, lc.TV(1)).solve(), answer, specks.sum() + answer[-1])
