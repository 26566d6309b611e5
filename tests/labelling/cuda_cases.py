"""What the tests of the lifted solvers' kernels against their CPU twins share."""

import numpy as np
import pytest

from liftcore.solvers.lifting import layouts
from tests.labelling import oracles

GRIDS = {1: (301,), 2: (9, 37), 3: (3, 5, 35)}


@pytest.fixture(autouse=True)
def memory_order(monkeypatch):
    monkeypatch.setattr(layouts, "axis_order", lambda _, grid: tuple(range(len(grid)))[::-1])


def rich_case(grid, labels, isotropic=False, even=False):
    """With a mask, forbidden labels, spacing, and weights that vary and vanish."""
    rng = np.random.default_rng(labels)
    case = oracles.random_case(0, grid, labels, isotropic, plain=True)
    case.cost[..., 1:][rng.random((*grid, labels - 1)) < 0.1] = np.inf
    weights = [rng.uniform(0.1, 0.8, grid) * (rng.random(grid) < 0.9) for _ in grid]
    case.weights = [weights[0]] * len(grid) if isotropic else weights
    case.labels = np.cumsum(np.full(labels, 0.7) if even else rng.uniform(0.3, 1.5, labels))
    case.spacing = rng.uniform(0.7, 1.5, len(grid))
    case.mask = rng.random(grid) < 0.9
    return case


def both(case):
    return case.solver(device="cpu"), case.solver(device="cuda")
