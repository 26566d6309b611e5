"""ContinuousMaxFlow's bound against the optimum in exact fractions, with no slack."""

from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from liftcore.core.regularizers import BoundaryLength
from liftcore.solvers.labelling.iterates import Iterates
from liftcore.solvers.labelling.relaxed_problem import edge_weights_along, untiled
from tests import exact
from tests.exact import fractions
from tests.labelling import exact_oracles as oracles
from tests.labelling.exact_oracles import TERMS, random_problem

MODELS = {
    "two labels": (2, TERMS["isotropic tv"]),
    "layers": (3, TERMS["isotropic tv"]),
    "anisotropic layers": (3, TERMS["tv"]),
    "potts": (3, lambda weight, rng, labels: BoundaryLength(weight)),
}


def check(problem, *more):
    if isinstance(problem["regularizer"], BoundaryLength):  # classes have no values
        problem = problem | {"labels": None}
    oracles.check(lc.ContinuousMaxFlow, problem, *more)


@pytest.mark.parametrize("name", MODELS)
def test_two_pixels(name):
    for seed in range(15):
        check(oracles.two_pixels(seed, *MODELS[name]), 400, 1e-5)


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


# In a whole solve, what one allowance has to spare hides the lack of another. So the steps on the
# way to the bound are also tested by themselves.


def loaded_weights(source, width):
    """Return those of the first pixel's edges in a 2 by 2 grid, in the user's units."""
    edges = [edge_weights_along(source, axis, (1, 2, 2), f"f{width}").flat[0] for axis in (0, 1)]
    return fractions(edges) * Fraction(source.unit)


@pytest.mark.parametrize("width", [4, 8])
def test_costs_and_weights_are_rounded_down(width):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, weight, spacing = rng.random((2, 2, 3)), rng.uniform(0.1, 0.2), rng.uniform(1, 2, 2)
        solver = lc.ContinuousMaxFlow(cost, lc.TV(weight), spacing=spacing)
        source = solver._method.source
        edges = Fraction(weight) / fractions([axis.spacing for axis in source.problem.axes])
        assert np.all(loaded_weights(source, width) <= edges)
        iterates = Iterates(solver._backend, source, width)
        iterates.start(solver._method.incumbent.labelling)
        costs = untiled(source.problem, iterates.data.reshape(iterates.layout.shape))[:, ::6]
        excess = (fractions(cost) - fractions(cost.min(-1, keepdims=True))).reshape(4, 3)
        assert costs.any() and np.all(fractions(costs) * Fraction(source.unit) <= excess)


def test_the_bound_holds_for_the_loaded_weights():
    """One pixel has a diagonal step, and its dual is as long as a projection leaves it."""
    for seed in range(12):
        spacing = np.random.default_rng(seed).uniform(1, 2, 2)
        solver = lc.ContinuousMaxFlow(
            oracles.forced([[0, 1], [1, 1]], 2), lc.TV(1), spacing=spacing
        )
        result, method = solver.solve(0, 20), solver._method
        optimum = exact.length_above(loaded_weights(method.source, method.iterates.real_bytes))
        exact.check_bounds([result], optimum, 1e-4)
