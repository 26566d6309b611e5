"""A closed, oriented triangle mesh, and its geometry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64]
Indices = NDArray[np.intp]


def directed_sides(faces: Indices) -> tuple[Indices, Indices]:
    """Return each side's start and end. Side 3 f + k leaves corner k of face f."""
    return faces.ravel(), np.roll(faces, -1, 1).ravel()


def undirected_edges(faces: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the edges with the lower vertex first, each side's edge, and each edge's sides."""
    start, end = directed_sides(faces)
    base = int(faces.max()) + 1
    keys = np.minimum(start, end).astype(np.int64) * base + np.maximum(start, end)
    unique, of_side, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.stack(np.divmod(unique, base), 1), of_side, counts


def symmetric_solver(matrix: Any) -> Callable[[Points], Points]:
    """Factorise a sparse, positive definite matrix."""
    from scipy.sparse import linalg

    # With relaxed supernodes, SuperLU takes ten times as long on some large meshes.
    options = {"SymmetricMode": True}
    factors = linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, options=options)
    return lambda right_side: np.asarray(factors.solve(right_side))


@dataclass(frozen=True, eq=False)
class Surface:
    points: Points
    faces: Indices

    @cached_property
    def normals(self) -> Points:
        """Of the faces, each as long as its face is large."""
        a, b, c = self.points[self.faces.T]
        return np.asarray(np.cross(b - a, c - a) / 2)

    @cached_property
    def areas(self) -> Points:
        return np.asarray(np.linalg.norm(self.normals, axis=1))

    @cached_property
    def vertex_areas(self) -> Points:
        return self.at_vertices(self.areas / 3)

    @cached_property
    def masses(self) -> Points:
        """The vertices' areas, raised above 0. For a surface of about area 1."""
        return self.vertex_areas + 1e-3 / len(self.points)

    @cached_property
    def vertex_normals(self) -> Points:
        """Of length 1, or 0 where the faces cancel."""
        sums = np.stack([self.at_vertices(axis) for axis in self.normals.T], 1)
        return np.asarray(sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-30))

    @cached_property
    def squares(self) -> Points:
        """The squared length of each face's sides."""
        corners = self.points[self.faces]
        return np.asarray(np.square(np.roll(corners, -1, 1) - corners).sum(-1))

    @cached_property
    def twins(self) -> Indices:
        """For each side, the one that runs back along it."""
        pairs = np.argsort(undirected_edges(self.faces)[1], kind="stable").reshape(-1, 2)
        twins = np.empty(pairs.size, np.intp)
        twins[pairs] = pairs[:, ::-1]
        return twins

    @property
    def genus(self) -> int:
        return (2 - len(self.points) + len(self.faces) // 2) // 2

    def face_at_vertices(self) -> Indices:
        """Return one of each vertex's faces, or face 0 if it has none."""
        faces = np.zeros(len(self.points), np.intp)
        faces[self.faces] = np.arange(len(self.faces))[:, None]
        return faces

    def at_vertices(self, per_face: Points) -> Points:
        sums = np.bincount(self.faces.ravel(), per_face.repeat(3), len(self.points))
        return sums.astype(np.float64)

    def of_unit_area(self) -> Surface:
        return Surface(self.points / np.sqrt(self.areas.sum()), self.faces)

    def subdivided(self) -> Surface:
        """Cut each face into four. The old vertices keep their numbers."""
        edges, of_side, _ = undirected_edges(self.faces)
        middles = len(self.points) + of_side.reshape(-1, 3)
        corners = np.stack([self.faces, middles, np.roll(middles, 1, 1)], -1).reshape(-1, 3)
        return Surface(np.r_[self.points, self.points[edges].mean(1)], np.r_[corners, middles])

    def links(self) -> Any:
        """Return the sparse matrix with a 1 for each two neighbours."""
        from scipy import sparse

        start, end = (ends.astype(np.int32) for ends in directed_sides(self.faces))
        return sparse.csr_array((np.ones(len(start)), (start, end)))

    def stiffness(self) -> Any:
        """Return the cotangent Laplacian. Slivers are thickened, by lengthening all edges alike."""
        from scipy import sparse

        lengths = np.sqrt(self.squares)
        squares = np.square(lengths + 1e-3 * lengths.mean())
        excess = squares.sum(1, keepdims=True) - 2 * squares
        cotangents = excess / np.sqrt(np.sum(squares * excess, 1, keepdims=True))
        ends = tuple(end.astype(np.int32) for end in directed_sides(self.faces))
        weights = sparse.csr_array((cotangents.ravel() / 2, ends), (len(self.points),) * 2)
        weights = weights + weights.T
        return sparse.diags_array(weights.sum(1)) - weights

    def integrated_mean_curvature(self) -> Points:
        """Over each vertex's share of the area, from the dihedral angles."""
        start, end = directed_sides(self.faces)
        own, other = self.normals.repeat(3, 0), self.normals[self.twins // 3]
        side = self.points[end] - self.points[start]
        length = np.sqrt(self.squares.ravel())
        sine = np.einsum("ij,ij->i", np.cross(own, other), side)
        angles = np.arctan2(sine, length * np.einsum("ij,ij->i", own, other))
        return self.at_vertices((angles * length / 12).reshape(-1, 3).sum(1))
