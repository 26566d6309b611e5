"""Shapes on the way from one mesh to another."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.meshes.elastic_fit import nearest_rotations
from liftcore.meshes.repair import checked_mesh, mended
from liftcore.meshes.surface import Points, directed_sides, symmetric_solver

# How far a rotation is smoothed, as an area on a surface of area 1. Matches are whole vertices, so
# a single edge says little.
ROTATION_AREA = 1e-3


def aligned(points: Points, onto: Points, rows: Any = slice(None)) -> Points:
    """Turn, scale and shift the points, so that these rows of them come near `onto`."""
    moved, goal = points - points[rows].mean(0), onto - onto.mean(0)
    moved /= np.abs(moved[rows]).max() or 1
    size = np.abs(goal).max() or 1
    scale = size * np.linalg.norm(goal / size) / (np.linalg.norm(moved[rows]) or 1)
    return np.asarray(
        scale * moved @ nearest_rotations(moved[rows].T @ (goal / size)) + onto.mean(0)
    )


def interpolate_shapes(source: Any, target: Any, solution: ArrayLike, shares: ArrayLike) -> Points:
    """Return the source's vertices at these shares of the way to their partners in the target.

    Edges turn and stretch evenly, so limbs swing and do not shrink. The target is first turned,
    scaled and shifted onto the source.

    Parameters
    ----------
    source, target
        Each a pair (vertices, faces), or a trimesh.
    solution
        A target vertex for each source vertex, as `match_shapes` gives.
    shares
        A number or an array of them: 0 gives the source, and 1 the target's shape.

    Returns
    -------
    ndarray
        Of the shape of `shares`, and then that of the source's vertices.

    Examples
    --------
    >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> other = points * [2, 1, 1], faces
    >>> lc.interpolate_shapes((points, faces), other, [0, 1, 2, 3], [0, 0.5, 1]).shape
    (3, 4, 3)
    """
    from scipy import sparse
    from scipy.spatial.transform import Rotation

    given, goals = checked_mesh("source", source).points, checked_mesh("target", target).points
    partners, amounts = checks.real_array("solution", solution), checks.real_array("shares", shares)
    if partners.shape != given.shape[:1]:
        raise ValueError(f"solution must have the shape {given.shape[:1]}, got {partners.shape}")
    checks.indices("solution", partners, len(goals), f"vertex numbers from 0 to {len(goals) - 1}")
    checks.finite_array("shares", amounts)

    mesh = mended("source", source)
    start = given[mesh.numbers]
    end = aligned(goals[partners[mesh.numbers].astype(np.intp)], start)
    tail, head = directed_sides(mesh.surface.faces)
    vertices = sparse.eye_array(len(start), format="csr")
    difference, size = vertices[head] - vertices[tail], np.ptp(start, axis=0).max()
    before, after = difference @ start / size, difference @ end / size

    smoothing = sparse.diags_array(mesh.surface.masses)
    smoothing += ROTATION_AREA * mesh.surface.stiffness()
    products = vertices[tail].T @ (after[:, :, None] * before[:, None, :]).reshape(-1, 9)
    covariances = symmetric_solver(smoothing)(products).reshape(-1, 3, 3)
    turns = Rotation.from_matrix(nearest_rotations(covariances))[tail]
    stretched, axes = turns.apply(after, inverse=True), turns.as_rotvec()
    # One vertex is pinned, and the mean is put right afterwards.
    integrate = symmetric_solver((difference.T @ difference)[1:, 1:])
    frames = np.empty((*amounts.shape, *given.shape))
    for index, share in np.ndenumerate(amounts.astype(np.float64)):
        edges = Rotation.from_rotvec(share * axes).apply(before + share * (stretched - before))
        points = size * np.r_[np.zeros((1, 3)), integrate((difference.T @ edges)[1:])]
        frames[index] = given + (points - points.mean(0) + start.mean(0) - start)[mesh.places]
    return frames
