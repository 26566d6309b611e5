"""Bends one surface onto another, from a rough map between their vertices.

Eigenfunctions hardly vary around a thin limb, so a spectral map may wind around it backwards. A
deformation that is nearly a rotation everywhere cannot. It alternates with a search for the nearest
points, and gets softer in stages: see Amberg, Romdhani and Vetter, "Optimal Step Nonrigid ICP
Algorithms for Surface Registration" (2007), and Sorkine and Alexa, "As-Rigid-As-Possible Surface
Modeling" (2007).
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from liftcore.meshes.projection import Projector
from liftcore.meshes.surface import Indices, Points, Surface, symmetric_solver

# In each stage, rotations are averaged over this area, on a surface of area 1.
STAGES, STEPS = (1e-3, 3e-4, 1e-4, 3e-5), 4

# The shape is kept over so many of those areas.
STIFFNESS = 5.0

# Normals at right angles are as far apart as about 1.4 times this length.
NORMAL_LENGTH = 0.02


def nearest_rotations(matrices: Points) -> Points:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def with_normals(places: Points, surface: Surface) -> Points:
    return np.asarray(np.c_[places, NORMAL_LENGTH * surface.vertex_normals])


class Elastic:
    """A surface's edges, with their cotangent weights raised to above 0."""

    def __init__(self, surface: Surface) -> None:
        from scipy import sparse

        edges = sparse.triu(surface.stiffness(), 1).tocoo()
        vertices = sparse.eye_array(len(surface.points), format="csr")
        self.masses = surface.masses[:, None]
        self._weights = np.maximum(-edges.data, 0.02)[:, None]
        self._difference = vertices[edges.row] - vertices[edges.col]
        self._rest = self._difference @ surface.points

    def smoother(self, area: float) -> Callable[[Points], Points]:
        """Return the solver for masses + area * stiffness."""
        from scipy import sparse

        stiffness = self._difference.T @ (self._difference * self._weights)
        return symmetric_solver(sparse.diags_array(self.masses[:, 0]) + area * stiffness)

    def forces(self, points: Points, smooth: Callable[[Points], Points]) -> Points:
        """Return the pull of the edges at rest, turned and scaled as those of `points` are."""
        edges, rest, ends = self._difference @ points, self._rest, abs(self._difference)
        products = (edges[:, :, None] * rest[:, None]).reshape(-1, 9)
        sums = smooth(ends.T @ (self._weights * np.c_[products, edges**2, rest**2]))
        squares = sums[:, 9:12].sum(1) / (sums[:, 12:].sum(1) + 1e-300)
        turns = nearest_rotations(sums[:, :9].reshape(-1, 3, 3)).reshape(-1, 9)
        turns *= np.sqrt(squares.clip(1 / 4, 4))[:, None]
        wanted = ((ends @ turns).reshape(-1, 3, 3) @ rest[:, :, None])[..., 0] / 2
        return np.asarray(self._difference.T @ (self._weights * wanted))


def fitted(
    source: Surface,
    target: Surface,
    places: Points,
    partners: Indices,
    deadline: float,
    threads: int,
) -> Points:
    """Return each source vertex's point on the target, in the coordinates `places` of its vertices.

    Those start with the position and end with the normal, as `with_normals` makes them.
    """
    from scipy.spatial import cKDTree

    elastic, project = Elastic(source), Projector(places, target.faces, threads)
    faces, images, bent = target.face_at_vertices()[partners], places[partners], None
    for area in STAGES:
        if time.perf_counter() > deadline:
            break
        smooth, settle = elastic.smoother(area), elastic.smoother(STIFFNESS * area)
        for _ in range(STEPS):
            goals = images.copy()
            if bent is not None:  # what the source leaves bare pulls at its nearest vertex
                nearest = cKDTree(bent).query(places, workers=threads)[1]
                pulls = np.zeros_like(goals)
                np.add.at(pulls, nearest, target.vertex_areas[:, None] * (places - bent[nearest]))
                pulling = np.bincount(nearest, target.vertex_areas, len(goals))[:, None]
                goals += pulls / np.maximum(elastic.masses, pulling)
            goals *= elastic.masses
            forces = elastic.forces((images if bent is None else bent)[:, :3], smooth)
            points = settle(goals[:, :3] + STIFFNESS * area * forces)
            bent = with_normals(
                np.c_[points, smooth(goals[:, 3:-3])], Surface(points, source.faces)
            )
            faces, weights = project(bent, faces)
            images = project.interpolated(places, faces, weights)
    return images
