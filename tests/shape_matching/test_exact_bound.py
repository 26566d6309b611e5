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


def tetrahedron(legs, scale=1):
    return np.r_[np.zeros((1, 3)), np.diag(legs)] * scale, FACES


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


@pytest.mark.parametrize("scale", [3, 7, 11])
def test_a_scaled_copy(scale):
    """Its energy is 0, although the scaling to an area of 1 rounds."""
    for legs in LEGS:
        check(
            [tetrahedron(legs), tetrahedron(legs, scale)], np.where(np.eye(4), 0, np.inf), 1, None
        )
