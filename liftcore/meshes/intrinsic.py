"""What a surface knows of itself in any pose: distances along it, and how it vibrates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.meshes.surface import Indices, Points, Surface, directed_sides, symmetric_solver

EIGENPAIRS = 100

# On a surface of area 1: from about a paw to about a body.
HEAT_TIMES = np.geomspace(0.003, 0.1, 6)

# Longer edges are too stiff to vibrate as the surface does. They are split, up to so many faces.
LONGEST_EDGE, MOST_SPLIT_FACES = 0.12, 3000

# Curvature is smoothed for this time, and counts by its logarithm beyond that size.
CURVATURE_TIME, LARGE_CURVATURE = 1e-4, 10


class Samples(NamedTuple):
    """Some vertices of a surface of area 1, a row for each."""

    eigenvalues: Points  # of the Laplacian
    areas: Points
    functions: Points  # its eigenfunctions
    gradients: NDArray[Any]  # of those: complex, and counterclockwise seen from outside
    descriptors: Points  # their squared distance is a cost

    def coarser(self, kept: Indices, owner: Indices) -> Samples:
        rows = (part[kept] for part in self[2:])
        return Samples(self.eigenvalues, np.bincount(owner, self.areas).astype(float), *rows)


def geodesics(surface: Surface, sources: Indices) -> Points:
    """Shortest paths along the edges, and straight across each two faces that share one."""
    from scipy import sparse
    from scipy.sparse import csgraph

    start, end = directed_sides(surface.faces)
    apex, squares = np.roll(surface.faces, -2, 1).ravel(), surface.squares
    length = np.sqrt(squares.ravel()) + 1e-12
    along = (squares + np.roll(squares, -2, 1) - np.roll(squares, -1, 1)).ravel() / (2 * length)
    height = 2 * surface.areas.repeat(3) / length
    other_along, other_height = length - along[surface.twins], height[surface.twins]
    crossing = (along * other_height + other_along * height) / (height + other_height + 1e-300)
    straight = (crossing > 0) & (crossing < length)
    across = np.hypot(along - other_along, height + other_height) + 1e-12
    rows, columns = np.r_[start, apex[straight]], np.r_[end, apex[surface.twins][straight]]
    # A sparse matrix would add up paths with the same ends.
    first = np.unique(rows.astype(np.int64) * len(surface.points) + columns, return_index=True)[1]
    ends = rows[first].astype(np.int32), columns[first].astype(np.int32)
    graph = sparse.csr_array((np.r_[length, across[straight]][first], ends))
    return np.asarray(csgraph.dijkstra(graph, indices=sources))


def _fine(surface: Surface) -> tuple[Surface, Points, Any]:
    """Return the surface at an area of 1 and without long edges, its masses and its stiffness."""
    unit = surface.of_unit_area()
    while 4 * len(unit.faces) <= MOST_SPLIT_FACES and unit.squares.max() > LONGEST_EDGE**2:
        unit = unit.subdivided()
    return unit, unit.masses, unit.stiffness()


def curvatures(surface: Surface) -> Points:
    """Return the smoothed mean curvature as a column, compressed where it is large."""
    from scipy import sparse

    unit, areas, stiffness = _fine(surface)
    smoothing = sparse.diags_array(areas) + CURVATURE_TIME * stiffness
    smooth = symmetric_solver(smoothing)(unit.integrated_mean_curvature())
    return np.asarray(np.arcsinh(smooth[: len(surface.points), None] / LARGE_CURVATURE))


def described(surface: Surface) -> Samples:
    """The descriptors are the logarithms of the heat that stays at a vertex, and its curvature."""
    from scipy import sparse
    from scipy.sparse import linalg

    unit, areas, stiffness = _fine(surface)
    count, own = len(unit.points), slice(len(surface.points))
    scale = sparse.diags_array(areas**-0.5)
    operator = (scale @ stiffness @ scale).tocsc()
    if count <= 5 * EIGENPAIRS:
        values, vectors = (part[..., :EIGENPAIRS] for part in np.linalg.eigh(operator.toarray()))
    else:
        start = np.random.default_rng(0).random(count)
        solve = symmetric_solver(operator + sparse.eye_array(count))
        inverse = linalg.LinearOperator(operator.shape, solve, dtype=float)
        values, vectors = linalg.eigsh(
            operator, EIGENPAIRS, sigma=-1, v0=start, tol=1e-6, OPinv=inverse
        )
    order = np.argsort(values)
    values, functions = values[order].clip(1e-9), scale @ vectors[:, order]
    heat = np.log(np.square(functions[own]) @ np.exp(-np.outer(values, HEAT_TIMES)))
    shares = surface.of_unit_area().masses
    gradients, descriptors = _gradients(unit, functions)[own], np.c_[heat, curvatures(surface)]
    return Samples(values, shares / shares.sum(), functions[own], gradients, descriptors)


def _gradients(surface: Surface, functions: Points) -> NDArray[Any]:
    """Each vertex has a frame and a scale of its own."""
    from scipy import sparse

    normals = surface.vertex_normals
    first = normalised(np.cross(normals, np.eye(3)[np.abs(normals).argmin(1)]))
    frames, corners = first + 1j * np.cross(normals, first), surface.points[surface.faces]
    opposite = np.roll(corners, -2, 1) - np.roll(corners, -1, 1)
    hats = np.cross(normalised(surface.normals)[:, None], opposite)
    entries = np.einsum("fic,fjc->fij", frames[surface.faces], hats).ravel()
    places = surface.faces.repeat(3, 1).ravel(), np.tile(surface.faces, 3).ravel()
    return normalised(sparse.csr_array((entries, places)) @ functions)


def dots(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Row by row, as a column."""
    return np.asarray(np.einsum("...j,...j->...", first, second)[..., None])


def normalised(rows: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(rows / (np.sqrt(dots(rows.conj(), rows).real) + 1e-30))


def squared_distances(first: Points, second: Points) -> Points:
    """Between the rows of two arrays."""
    distances = (-2 * first) @ second.T
    distances += dots(first, first)
    distances += dots(second, second).T
    return np.asarray(np.maximum(distances, 0, out=distances))
