"""TRW-S over candidate motions, against enumeration and the documented energy."""

import itertools

import numpy as np
import pytest

from liftcore.solvers.lifting.candidates import (
    COUNT,
    FARTHEST,
    LARGEST_COST,
    LARGEST_JUMP,
    CandidateLifting,
    Candidates,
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
        solver = CandidateLifting(*problem, "cpu")
        result = solver.solve(0, 40, callback=seen.append)
        assert all(each.lower_bound <= every.min() <= each.energy for each in [*seen, result])
        assert result.energy == energies(problem, result.solution[None])[0]
        assert result.gap < 0.1


def test_threads_change_nothing():
    problem = random_problem(0, (150, 300))
    alone, shared = (CandidateLifting(*problem, "cpu", n).solve(0, 3) for n in (1, 2))
    assert np.array_equal(alone.solution, shared.solution)
    assert alone.lower_bound == shared.lower_bound
