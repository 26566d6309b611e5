"""Lifting's bound against the optimum in exact fractions, with no slack."""

import itertools
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting.sweeps import message_scale
from tests import exact
from tests.exact import fractions
from tests.labelling import exact_oracles as oracles
from tests.labelling.exact_oracles import TERMS, forced, least_energy, random_problem, two_pixels
from tests.lifting.test_strips import in_strips

EDGE_TERMS = [name for name in TERMS if not name.startswith("isotropic")]

check = partial(oracles.check, lc.Lifting)


@pytest.mark.parametrize("name", EDGE_TERMS)
def test_chains(name):
    for seed in range(15):
        check(random_problem(seed, (2 + seed % 3,), 3, TERMS[name]), 8, 1e-5)


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_weight_just_below_a_whole_number_of_units(isotropic):
    """Its conversion may round up to that number. The last pixel's weight sets the unit."""
    cost, weight = forced([[0, 1], [1, 1]], 2).clip(0, 9.5), np.array([[0, 0], [0, 0.9]])
    unit = message_scale(lc.Lifting(cost, lc.TV(weight, isotropic))._problem, 2).unit
    for count, below in itertools.product(range(17000, 17012), range(3)):
        weight[0, 0] = count * unit * (1 - below * 2.0**-53)
        check({"cost": cost, "regularizer": lc.TV(weight, isotropic)}, 0, 1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_images_and_volumes(name):
    for seed, grid in enumerate([(2, 2), (2, 3), (2, 2, 2), (3, 2)]):
        check(random_problem(seed, grid, 3 - (len(grid) == 3), TERMS[name]), 150)


def test_level_sets(tiles):
    for seed in range(6):
        check(two_pixels(seed, 3, TERMS["isotropic tv"]), 300, 1e-5)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("kind", [partial(lc.Huber, epsilon=2), lc.Lipschitz])
def test_the_relaxation_of_a_convex_term(kind, offset):
    """The first pixel has the upper label, and a share of the second one leaves it."""
    for seed in range(4):
        rng, cost = np.random.default_rng(seed), forced([[1, 0], [0, 0]], 2)
        weight, cost[0, 1, 1] = rng.uniform(0.9, 0.999), rng.uniform(0.1, 0.4)
        cost[0] += offset * rng.normal(size=(2, 1))
        solver = lc.Lifting(cost, kind(weight), mask=np.array([[True, True], [False, False]]))
        (_, first), (lower, upper) = fractions(cost[0])
        if kind is lc.Lipschitz:
            share, term = Fraction(weight), 0
        else:
            stiffness = Fraction(weight) / 2
            share = (upper - lower) / stiffness
            term = stiffness * share**2 / 2
        optimum = first + share * lower + (1 - share) * upper + term
        exact.check_bounds(exact.evaluations(solver, 600), optimum, 1e-2, "relaxed_bound")


@pytest.mark.parametrize("name", ["isotropic tv", "isotropic huber", "isotropic lipschitz"])
def test_a_slope_along_the_diagonal(name):
    """There the anisotropic term that stands in for an isotropic one is equal to it."""
    for seed in range(8):
        problem = random_problem(2 * seed, (2, 2), 2, TERMS[name])
        problem["cost"] = 1e4 * problem["cost"].max() * (forced([[1, 0], [0, 0]], 2) > 0)
        check(problem | {"spacing": problem["spacing"][0]}, 30, 1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8"])
@pytest.mark.parametrize("name", ["tv", "quadratic", "isotropic tv"])
def test_large_offsets(name, dtype):
    rng = np.random.default_rng(0)
    for seed in range(6):
        problem = random_problem(seed, (2, 3), 3, TERMS[name])
        offsets = rng.normal(size=(2, 3, 1)) * (
            1e18 if dtype == "i8" else 1e6 * problem["cost"].max()
        )
        offsets -= offsets.mean() * (seed % 2)
        cost = offsets.astype(dtype) + problem["cost"].astype(dtype)
        check(problem | {"cost": cost}, 30)


def test_a_table_far_from_zero():
    rng = np.random.default_rng(0)
    for _ in range(12):
        term = lc.Pairwise(rng.random(5), rng.random((3, 3)) + 1e6 * rng.normal())
        check({"cost": rng.random((5, 3)), "regularizer": term}, 4, 1e-12)


@pytest.mark.parametrize("name", ["quadratic", "isotropic tv"])
def test_long_sums(name):
    for seed in 0, 4:
        oracles.check_copies(lc.Lifting, two_pixels(seed, 3, TERMS[name]), 1000, 200, 1e-5)


def test_a_wide_parabola():
    """Beyond 256 labels a message comes from a lower envelope."""
    for seed in range(6):
        rng, cost = np.random.default_rng(seed), np.full((2, 300), np.inf)
        cost[0, :3], cost[1, -3:] = rng.random((2, 3))
        cost -= cost.min(1, keepdims=True)
        check({"cost": cost, "regularizer": lc.Quadratic(rng.random() / 1e4)}, 4, 1e-5)


@pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")
@pytest.mark.parametrize("name", ["tv", "quadratic", "table"])
def test_strips(name):
    for seed in range(2):
        problem = random_problem(seed, (200,), 3, TERMS[name])
        problem["cost"] += np.random.default_rng(seed).normal(size=(200, 1)) * 1e5 * (seed % 2)
        results = exact.evaluations(in_strips(partial(lc.Lifting, **problem)), 12)
        exact.check_bounds(results, least_energy(**problem))
