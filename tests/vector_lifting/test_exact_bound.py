"""VectorLifting's bounds against the optimum in exact fractions, with no slack."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.vector_lifting.stages import VectorRelaxation
from tests import exact
from tests.exact import fractions
from tests.labelling.exact_oracles import TERMS, forced, least_energy, random_problem

CONVEX = ["isotropic tv", "tv", "quadratic", "isotropic huber", "isotropic lipschitz"]


def joint_problem(seed, grid, name, coupling=None):
    problem = random_problem(seed, grid, 6, TERMS[name])
    term, labels = problem["regularizer"], problem["labels"]
    return problem | {
        "cost": problem["cost"].reshape(*grid, 3, 2),
        "regularizer": dataclasses.replace(term, coupling=coupling) if coupling else term,
        "labels": [labels[:3], labels[3:5]],
    }


def check(problem, iterations, within=None):
    results = exact.evaluations(lc.VectorLifting(**problem), iterations)
    optimum = least_energy(**problem)
    exact.check_bounds(results, optimum, within)
    if results[-1].relaxed_bound is not None:
        exact.check_bounds(results, optimum, field="relaxed_bound")


@pytest.mark.parametrize("name", [*CONVEX[1:], "potts", "truncated linear", "truncated quadratic"])
def test_messages_between_two_pixels(name):
    for seed in range(15):
        check(joint_problem(seed, (2,), name, "l1" if name in CONVEX else None), 12, 1e-2)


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


# In a whole solve, what one allowance has to spare hides the lack of another. So the steps on the
# way to the bound are also tested by themselves.


def one_jump(term):
    """Return a solver's method, and the least energy in working units.

    Two pixels differ by one step in each channel.
    """
    cost = forced([0, 3], 4).reshape(2, 2, 2)
    method = lc.VectorLifting(cost, term)._method
    return method, least_energy(cost, term, [[0, 1], [0, 1]]) / Fraction(method._sweeps.units.unit)


def test_weights_are_rounded_down_and_softnesses_up():
    for weight, epsilon in np.random.default_rng(0).random((20, 2)).tolist():
        units = one_jump(lc.Huber(weight, epsilon))[0]._sweeps.units
        in_units = Fraction(weight) / Fraction(units.unit)
        assert 0 < fractions(units.edge_weight)[0, 0] <= in_units
        assert fractions(units.softness)[0, 0] >= in_units * Fraction(epsilon)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_holds_for_huge_messages(sign):
    """A constant message cancels between its two pixels, and takes the digits of the next one."""
    cost, term = forced([0, 3, 3], 4).reshape(3, 2, 2), lc.TV(1, coupling="l1")
    sweeps = lc.VectorLifting(cost, term)._method._sweeps
    sweeps.buffers.buffers["planes"][0, :2] = [[2.0**70], [sign * 1000]]
    assert sweeps.buffers.pass_messages([]) * sweeps.units.unit <= 2


@pytest.mark.parametrize("coupling", ["l1", "l2", "max"])
def test_the_relaxations_bound_holds_for_duals_that_are_too_long(coupling):
    method, optimum = one_jump(lc.TV(0.7, coupling=coupling))
    VectorRelaxation(method._backend, method._sweeps).advance(200, 0)
    buffers = method._sweeps.buffers
    buffers.buffers["planes"][0] *= 1.01
    assert 0.999 * optimum <= buffers.certify(1.0, 0.0).bound <= optimum
