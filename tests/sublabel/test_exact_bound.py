"""SublabelLifting's bound against the optimum in exact fractions, with no slack."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from tests import exact
from tests.exact import fractions
from tests.labelling import exact_oracles as oracles
from tests.labelling.exact_oracles import TERMS, least_energy, random_problem

# Between samples the cost is linear, so under anisotropic TV some optimum takes samples only.


def test_an_interval_between_any_two_samples():
    for seed in range(15):
        oracles.check(lc.SublabelLifting, random_problem(seed, (2,), 3, TERMS["tv"]), 300, 1e-4)


@pytest.mark.parametrize("name", ["tv", "isotropic tv"])
def test_envelopes_on_an_image(name):
    for seed in range(4):
        problem = random_problem(seed, (2, 2), 5, TERMS[name])
        problem["cost"] += 1e6 * (seed == 2)
        oracles.check(lc.SublabelLifting, problem, 200, intervals=2)


def near_corners(seed, apart=0.02):
    """Two kinks that lie close together in a wide interval, where their positions round."""
    rng = np.random.default_rng(seed)
    labels = np.cumsum([0, rng.uniform(0.1, 1), rng.uniform(apart, 2 * apart), rng.uniform(0.1, 1)])
    cost = np.abs(labels - labels[1:3, None])
    return {"cost": cost, "regularizer": lc.TV(rng.uniform(0.3, 0.9)), "labels": labels}


def test_corners_within_an_interval():
    for seed in range(5):
        oracles.check(lc.SublabelLifting, near_corners(seed), 3000, 0.1, intervals=1)


def test_corners_that_float32_hardly_tells_apart():
    """The dual would take very long to reach its limit, so it is put there."""
    for seed in range(10):
        problem = near_corners(seed, 1e-5)
        solver = lc.SublabelLifting(**problem, intervals=1)
        solver.solve(0, 1)
        iterates, dual_slot = solver._method.iterates, 6
        iterates.data.reshape(iterates.layout.shape)[0, 0, dual_slot, 0] = 1
        solver._method._evaluate(iterates)
        exact.check_bounds([solver.solve(0, 0)], least_energy(**problem), 0.1)


def test_a_cost_in_strips():
    for seed in range(4):
        problem = near_corners(seed)
        cost = problem["cost"]
        strips = lc.CostStrips(cost.shape, lambda start, stop, cost=cost: cost[start:stop])
        solver = lc.SublabelLifting(**problem | {"cost": strips}, intervals=1)
        exact.check_bounds(exact.evaluations(solver, 3000), least_energy(**problem), 0.1)


def least_of_two_pixels(a, b, c, labels, weight):
    """Either both pixels take one value, or each feels the weight as a constant force."""
    a, b, c, labels, weight = *map(fractions, (a, b, c, labels)), Fraction(weight)

    def lowest(a, b, piece):
        return min(max(-b / (2 * a), labels[piece]), labels[piece + 1])

    energies = []
    for i, j in itertools.product(range(len(labels) - 1), repeat=2):
        pairs = [
            (lowest(a[0, i], b[0, i] + force, i), lowest(a[1, j], b[1, j] - force, j))
            for force in (weight, -weight)
        ]
        pairs += [(lowest(a[0, i] + a[1, i], b[0, i] + b[1, i], i),) * 2] * (i == j)
        for u, v in pairs:
            costs = (a[0, i] * u + b[0, i]) * u + c[0, i], (a[1, j] * v + b[1, j]) * v + c[1, j]
            energies.append(sum(costs) + weight * abs(u - v))
    return min(energies)


@pytest.mark.parametrize("shift", [0, 1000])
def test_quadratic_pieces(shift):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        labels = shift + np.cumsum(rng.uniform(0.3, 1, 2 + seed % 2))
        centres = rng.uniform(labels[0], labels[-1]) + rng.normal(size=(2, 1)) / 10 ** (seed % 2)
        a = np.broadcast_to(rng.uniform(0.5, 2, (2, 1)), (2, len(labels) - 1))
        parts, weight = (a, -2 * a * centres, a * centres**2), rng.uniform(0.01, 1)
        solver = lc.SublabelLifting(lc.QuadraticPieces(*parts), lc.TV(weight), labels)
        optimum = least_of_two_pixels(*parts, labels, weight)
        exact.check_bounds(exact.evaluations(solver, 2000), optimum, 0.1)
