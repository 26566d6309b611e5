"""Mending what scans bring, and finding points on a surface. trimesh is the independent judge."""

import numpy as np
import pytest
import trimesh

from bench.animals import creature
from bench.mesh_defects import DEFECTS
from liftcore.meshes.handles import shortest_loop
from liftcore.meshes.projection import Projector
from liftcore.meshes.repair import mended, mended_pair
from liftcore.meshes.surface import undirected_edges
from tests.meshes.test_meshes import assert_closed
from tests.shape_matching.oracles import torus

CLEAN = creature(900)[0]
NOTICES = ["not a manifold", "not a manifold", "is open", "loose pieces", "has handles: cut 2"]


def assert_in_users_numbers(mesh, given):
    own = mesh.corners[:, 0] >= 0
    assert np.array_equal(
        given[1].ravel()[mesh.corners[own]], mesh.numbers[mesh.surface.faces[own]]
    )
    assert len(mesh.places) == len(given[0])


@pytest.mark.parametrize("defect, notice", list(zip(DEFECTS, NOTICES, strict=True)))
def test_each_defect_is_mended_and_named(defect, notice):
    spoiled = DEFECTS[defect](CLEAN)
    mesh, clean = mended_pair(spoiled, CLEAN)
    assert_closed(mesh.surface)
    assert_in_users_numbers(mesh, spoiled)
    assert notice in " ".join(mesh.notices)
    assert clean.notices == []


@pytest.mark.parametrize("seed", range(30))
def test_stray_faces_and_missing_ones_leave_a_closed_surface(seed):
    rng, (points, faces) = np.random.default_rng(seed), CLEAN
    nearest = np.linalg.norm(points[rng.integers(900, size=25), None] - points, axis=2).argsort()
    strays = rng.permuted(nearest[:, :8], axis=1)[:, :3]
    faces = np.r_[faces[rng.random(len(faces)) > 0.02], strays]
    given = points, np.where(rng.random((len(faces), 1)) < 0.3, faces[:, ::-1], faces)
    mesh = mended_pair(given, CLEAN)[0]
    assert_closed(mesh.surface)
    assert_in_users_numbers(mesh, given)


def test_the_shortest_loop_of_a_torus_goes_around_its_tube():
    surface = mended("source", torus(40, 9)).surface
    loop = shortest_loop(surface, 10)
    ends = undirected_edges(surface.faces)[0][loop]
    assert len(loop) == 9
    assert np.all(np.unique(ends, return_counts=True)[1] == 2)
    girth = np.linalg.norm(np.subtract(*surface.points[ends.T]), axis=1).sum()
    assert shortest_loop(surface, 0.99 * girth) == []


def test_handles_that_both_meshes_have_stay():
    assert [mesh.surface.genus for mesh in mended_pair(torus(40, 9), torus(30, 14))] == [1, 1]


@pytest.mark.parametrize("count", [1, 4, 5, 8, 9, 16, 17, 33, 76])
@pytest.mark.parametrize("dimensions", [3, 13])
def test_projection_finds_trimeshs_nearest_points(count, dimensions):
    rng, (points, faces) = np.random.default_rng(count), creature(40)[0]
    queries, faces = rng.normal(size=(300, 3)), faces[:count]
    axes = np.linalg.qr(rng.normal(size=(dimensions, 3)))[0].T
    project = Projector(points @ axes, faces, threads=2)
    found = project.interpolated(points, *project(queries @ axes, np.zeros(300, np.intp)))
    each = [trimesh.triangles.closest_point(points[[face] * 300], queries) for face in faces]
    least = np.linalg.norm(each - queries, axis=2).min(0)
    np.testing.assert_allclose(np.linalg.norm(found - queries, axis=1), least, atol=1e-9)
