"""Copies of a closed mesh with the faults of a scan. Its vertices keep their numbers."""

from __future__ import annotations

import numpy as np

from bench.animals import Mesh, ball
from liftcore.meshes.intrinsic import geodesics
from liftcore.meshes.repair import mended
from liftcore.meshes.surface import Indices, Surface


def _some_faces(mesh: Mesh, count: int) -> Indices:
    return np.random.default_rng(0).permutation(mesh[1])[:count]


def _touching(mesh: Mesh, count: int) -> list[tuple[int, int]]:
    """Return pairs of faces that are near in space for their distance along the surface."""
    closed, rng = mended("mesh", mesh), np.random.default_rng(0)
    corners = closed.places[mesh[1][:, 0]]
    some = rng.permutation(len(corners))[:200]
    along, points = geodesics(closed.surface, corners[some])[:, corners], closed.surface.points
    across = np.linalg.norm(points[corners[some], None] - points[corners], axis=2)
    across[along < 0.3] = np.inf
    pairs = []
    for _ in range(count):
        row, face = np.unravel_index(across.argmin(), across.shape)
        pairs.append((int(some[row]), int(face)))
        used = (along[row] < 0.15) | (geodesics(closed.surface, corners[[face]])[0, corners] < 0.15)
        across[:, used] = across[used[some]] = np.inf
    return pairs


def with_fins(mesh: Mesh) -> Mesh:
    """Ten edges get a third face."""
    some = _some_faces(mesh, 10)
    normals = Surface(mesh[0], some).normals
    tips = mesh[0][some].mean(1) + normals / np.linalg.norm(normals, axis=1, keepdims=True) ** 0.5
    fins = np.c_[some[:, :2], len(mesh[0]) + np.arange(len(some))]
    return np.r_[mesh[0], tips], np.r_[mesh[1], fins]


def with_pinches(mesh: Mesh) -> Mesh:
    faces = mesh[1].copy()
    for first, second in _touching(mesh, 2):
        faces[faces == mesh[1][second, 0]] = mesh[1][first, 0]
    return mesh[0], faces


def with_holes(mesh: Mesh) -> Mesh:
    return mesh[0], mesh[1][~np.isin(mesh[1], _some_faces(mesh, 8)).any(1)]


def with_loose_pieces(mesh: Mesh) -> Mesh:
    (points, faces), crumb = mesh, ball(12)
    for centre in mesh[0][_some_faces(mesh, 5)[:, 0]]:
        faces = np.r_[faces, crumb[1] + len(points)]
        points = np.r_[points, centre + 0.01 * np.ptp(mesh[0]) * crumb[0]]
    return points, faces


def with_handles(mesh: Mesh) -> Mesh:
    """Two tubes, each of which joins two faces."""
    pairs, tubes = _touching(mesh, 2), []
    for first, second in pairs:
        a, b = mesh[1][first], mesh[1][second][::-1]
        turns = [np.roll(b, k) for k in range(3)]
        b = turns[int(np.argmin([np.square(mesh[0][a] - mesh[0][c]).sum() for c in turns]))]
        tubes += [np.c_[a, np.roll(a, -1), np.roll(b, -1)], np.c_[a, np.roll(b, -1), b]]
    return mesh[0], np.concatenate([np.delete(mesh[1], np.ravel(pairs), 0), *tubes])


DEFECTS = {
    "edges with three faces": with_fins,
    "pinched vertices": with_pinches,
    "holes": with_holes,
    "loose pieces": with_loose_pieces,
    "handles": with_handles,
}
