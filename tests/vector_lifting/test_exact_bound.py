"""VectorLifting's bounds against the optimum in exact fractions, with no slack."""

import dataclasses

import numpy as np
import pytest

import liftcore as lc
from tests import exact
from tests.labelling.exact_oracles import TERMS, least_energy, random_problem

CONVEX = ["isotropic tv", "tv", "quadratic", "isotropic huber", "isotropic lipschitz"]


def joint_problem(seed, grid, name, coupling=None):
    problem = random_problem(seed, grid, 6, TERMS[name])
    term, labels = problem["regularizer"], problem["labels"]
    return problem | {
        "cost": problem["cost"].reshape(*grid, 3, 2),
        "regularizer": dataclasses.replace(term, coupling=coupling) if coupling else term,
        "labels": [labels[:3], labels[3:5]],
    }


def check(problem, iterations, within=None, **options):
    results = exact.evaluations(lc.VectorLifting(**problem, **options), iterations)
    optimum = least_energy(**problem)
    exact.check_bounds(results, optimum, within)
    if results[-1].relaxed_bound is not None:
        exact.check_bounds(results, optimum, field="relaxed_bound")


@pytest.mark.parametrize("name", [*CONVEX[1:], "potts", "truncated linear", "truncated quadratic"])
def test_messages_between_two_pixels(name):
    for seed in range(15):
        check(joint_problem(seed, (2,), name, "l1" if name in CONVEX else None), 12)


@pytest.mark.parametrize("coupling", ["l1", "l2", "max", "spectral"])
@pytest.mark.parametrize("name", CONVEX)
def test_coupled_channels(name, coupling):
    for seed, grid in (4, (2,)), (1, (2,)), (2, (2, 2)):
        check(joint_problem(seed, grid, name, coupling), 150)


def test_separate_costs_with_large_offsets():
    for seed in range(10):
        problem, rng = joint_problem(seed, (3,), "tv", "l1"), np.random.default_rng(seed)
        own, other = (rng.random((3, n)) + 1e9 * rng.normal(size=(3, 1)) for n in (3, 2))
        results = exact.evaluations(lc.VectorLifting(**problem | {"cost": [own, other]}), 12)
        optimum = sum(
            least_energy(**problem | {"cost": cost, "labels": labels})
            for cost, labels in zip((own, other), problem["labels"], strict=True)
        )
        exact.check_bounds(results, optimum, 1e-9)
