"""TRW-S over candidate motions, against enumeration and the documented energy."""

import itertools

import numpy as np
import pytest

import liftcore as lc
from bench.motions import moving_discs
from liftcore.runtime.cpu import Cpu
from liftcore.tasks import images
from liftcore.tasks.flow import cost as flow_cost, task
from liftcore.tasks.flow.candidates import (
    COUNT,
    FARTHEST,
    LARGEST_COST,
    LARGEST_JUMP,
    Candidates,
    CandidateSolver,
)


def random_problem(seed, grid, distinct=COUNT, extreme=False):
    rng = np.random.default_rng(seed)
    motions = rng.integers(-4, 5, (*grid, 2, distinct)) * (FARTHEST // 4 if extreme else 1)
    cost = rng.integers(LARGEST_COST if extreme else 60, size=(*grid, distinct))
    spread = np.arange(COUNT) % distinct
    candidates = Candidates(
        *(np.array(a[..., spread], np.int16, order="C") for a in (motions, cost))
    )
    edges = (grid[0] - 1, grid[1]), (grid[0], grid[1] - 1)
    return (
        candidates,
        [rng.integers(LARGEST_JUMP // 5 + 1 if extreme else 12, size=e) for e in edges],
        5,
    )


def energies(problem, choices):
    (motions, cost), weights, limit = problem
    y, x = np.indices(cost.shape[:2])
    flows = motions.astype(int)[y, x, :, choices]
    total = cost[y, x, choices].sum((1, 2))
    for axis, weight in enumerate(weights, 1):
        total += (weight * np.minimum(np.abs(np.diff(flows, axis=axis)).sum(-1), limit)).sum((1, 2))
    return total


@pytest.mark.parametrize("extreme", [False, True])
@pytest.mark.parametrize(
    ("grid", "distinct"), [((3, 3), 3), ((1, 4), 16), ((2, 2), 16), ((5, 1), 7), ((1, 1), 16)]
)
def test_enumeration_confirms_each_figure(grid, distinct, extreme, simd):
    choices = np.array([*itertools.product(range(distinct), repeat=np.prod(grid))]).reshape(
        -1, *grid
    )
    for seed in range(4):
        problem, seen = random_problem(seed, grid, distinct, extreme), []
        every = energies(problem, choices)
        solver = CandidateSolver(*problem, Cpu(1))
        result = solver.solve(0, 40, callback=seen.append)
        assert all(each.lower_bound <= every.min() <= each.energy for each in [*seen, result])
        assert result.energy == energies(problem, solver._best[None])[0]
        assert result.gap < 0.1


def test_threads_change_nothing():
    problem = random_problem(0, (150, 300))
    alone, shared = (CandidateSolver(*problem, Cpu(n)).solve(0, 3) for n in (1, 2))
    assert np.array_equal(alone.solution, shared.solution)
    assert alone.lower_bound == shared.lower_bound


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
