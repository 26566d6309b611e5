"""ContinuousMaxFlow's bound against the optimum in exact fractions, with no slack."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.core.regularizers import BoundaryLength
from tests.labelling import exact_oracles as oracles
from tests.labelling.exact_oracles import TERMS, random_problem

MODELS = {
    "two labels": (2, TERMS["isotropic tv"]),
    "layers": (3, TERMS["isotropic tv"]),
    "anisotropic layers": (3, TERMS["tv"]),
    "potts": (3, lambda weight, rng, labels: BoundaryLength(weight)),
}


def check(problem, *more, **options):
    if isinstance(problem["regularizer"], BoundaryLength):  # classes have no values
        problem = problem | {"labels": None}
    oracles.check(lc.ContinuousMaxFlow, problem, *more, **options)


def check_two_pixels(name, seeds, **options):
    for seed in seeds:
        check(oracles.two_pixels(seed, *MODELS[name]), 400, 1e-5, **options)


@pytest.mark.parametrize("name", MODELS)
def test_two_pixels(name):
    check_two_pixels(name, range(15))


@pytest.mark.parametrize("name", MODELS)
def test_images_and_volumes(name):
    for seed, grid in enumerate([(2, 2), (2, 3), (3, 2), (2, 1, 2)]):
        problem = random_problem(seed, grid, *MODELS[name])
        problem["cost"] += 1e6 * (seed == 2)
        check(problem, 200)


@pytest.mark.parametrize("name", ["two labels", "layers"])
def test_long_sums(name):
    for seed in 0, 2, 4, 6:
        problem = random_problem(seed, (2,), *MODELS[name])
        oracles.check_copies(lc.ContinuousMaxFlow, problem, 1000, 200, 1e-5)
