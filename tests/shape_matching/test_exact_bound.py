"""ShapeMatching's bound against the exact energy of its matching, with no slack."""

from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from tests import exact
from tests.exact import fractions
from tests.shape_matching.oracles import check_matching

FACES = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])

# The faces of these tetrahedra have rational areas, so both can be scaled to an area of 1 exactly.
LEGS = (1, 1, 2), (1, 2, 3), (2, 3, 5)

# Three times a rotation.
TURN = np.array([[-1, -2, -2], [-2, -1, 2], [-2, 2, -1]])

ONE_MATCHING = np.where(np.eye(4), 0, np.inf)


def tetrahedron(legs):
    return np.r_[np.zeros((1, 3)), np.diag(legs)], FACES


def metric(points, corners):
    sides = points[corners[1:]] - points[corners[0]]
    return sides @ sides.T


def determinant(g):
    return g[0, 0] * g[1, 1] - g[0, 1] * g[1, 0]


def area(g):
    return exact.root_above(determinant(g)) / 2


def energy(meshes, triangles, cost, membrane):
    points = [fractions(mesh[0]) for mesh in meshes]
    totals = [sum(area(metric(each, face)) for face in FACES) for each in points]
    assert all(total.denominator < 2**exact.BITS for total in totals)
    total = 0
    for pair in triangles:
        own, other = (metric(points[i], pair[i]) / totals[i] for i in (0, 1))
        mean = (own + other) / 2
        inverse = np.array([[mean[1, 1], -mean[0, 1]], [-mean[1, 0], mean[0, 0]]])
        strain = inverse @ (other - own) / determinant(mean)
        total += (area(own) + area(other)) * fractions(cost[pair[0], pair[1]]).sum() / 3
        total += Fraction(membrane) * area(mean) * np.trace(strain @ strain) / 8
    return total


def check(meshes, cost, membrane, within, device="cpu"):
    options = {"descriptors": 0, "bending": 0, "membrane": membrane, "device": device}
    results = exact.evaluations(lc.ShapeMatching(*meshes, cost, **options), 1200)
    check_matching(results[-1])
    exact.check_bounds(results, energy(meshes, results[-1].triangles, cost, membrane), within)


@pytest.mark.parametrize("membrane", [0, 0.3])
def test_tetrahedra(membrane):
    for seed in range(6):
        cost = np.random.default_rng(seed).random((4, 4)) + 2 - 2 * np.eye(4)
        check([tetrahedron(LEGS[seed % 3]), tetrahedron(LEGS[seed // 3])], cost, membrane, 1e-4)


def test_a_large_offset():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        cost = rng.random((4, 4)) + 2 - 2 * np.eye(4) + 1e12 * rng.normal()
        check([tetrahedron(LEGS[0]), tetrahedron(LEGS[1])], cost, 0.3, 1e-11)


@pytest.mark.parametrize("legs", LEGS)
def test_a_turned_copy(legs):
    """Its energy is 0, although the scaling to an area of 1 rounds each mesh in its own way."""
    points, faces = tetrahedron(legs)
    check([(points, faces), (points @ TURN, faces)], ONE_MATCHING, 1, 0)


@pytest.mark.parametrize("length", [10**3, 10**5, 10**7])
def test_slivers(length):
    """Their strain keeps few of its digits."""
    for n in range(length, length + 4):
        points, faces = tetrahedron((2, 3 * n, 3 * n + 2))
        check([tetrahedron((1, n, n + 1)), (points @ TURN, faces)], ONE_MATCHING, 1, 1)


def test_duals_that_leave_no_reduced_cost():
    """One matching is allowed, and two float32 duals pay for each of its pairs almost exactly."""
    meshes = tetrahedron(LEGS[0]), tetrahedron(LEGS[1])
    for seed in range(12):
        cost = np.where(np.eye(4), np.r_[0, np.random.default_rng(seed).random(3)], np.inf)
        solver = lc.ShapeMatching(*meshes, cost, descriptors=0, bending=0, membrane=0)
        programme, product = solver._programme, solver._programme._host
        columns = product.columns(np.arange(programme.size.source_groups), 1e20)
        prices = columns["cost"]
        product.duals[:4] = prices
        product.duals[4:8] = prices - product.duals[:4]
        programme._least = programme._by_face(product.price(np.inf, np.inf))
        programme.bound = programme._dual_value()
        assert programme.bound <= fractions(prices).sum()
        optimum = energy(meshes, np.stack([FACES, FACES], 1), cost, 0)
        exact.check_bounds([solver.solve(0, 0)], optimum, 1e-11)
