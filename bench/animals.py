"""Made-up meshes."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull

from liftcore.meshes.surface import Indices, Points

Mesh = tuple[Points, Indices]


def ball(count: int, seed: int = 0) -> Mesh:
    """Points spread evenly over a sphere, shaken a little, and their faces."""
    steps = np.arange(count) + 0.5
    height, angle = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    radius = np.sqrt(1 - height**2)
    points = np.c_[radius * np.cos(angle), radius * np.sin(angle), height]
    points += np.random.default_rng(seed).normal(0, 0.4 / count**0.5, points.shape)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    inwards = np.linalg.det(points[faces] - points.mean(0)) < 0
    return points, np.where(inwards[:, None], faces[:, ::-1], faces)


def creature(count: int, seed: int = 0, bend: float = 0.0) -> tuple[Mesh, Points]:
    """A body with a head, a tail and two pairs of limbs, alike on its left and right.

    Returns the mesh, and each vertex's place before it was bent.
    """
    points, faces = ball(count, seed)
    limbs: list[tuple[float, ...]] = [(1, 0, 0.5, 0.7), (-1, 0, 0.1, 0.4)]
    limbs += [(x, y, -0.7, size) for x, size in ((0.6, 1.0), (-0.6, 1.4)) for y in (0.6, -0.6)]
    bumps = (
        size * np.exp(12 * (points @ axis / np.linalg.norm(axis) - 1)) for *axis, size in limbs
    )
    rest = points * (1 + np.sum(list(bumps), 0))[:, None] * [1.3, 0.8, 0.8]
    x, y, z = rest.T
    cos, sin = np.cos(bend * x), np.sin(bend * x)
    return (np.c_[x, cos * y - sin * z, sin * y + cos * z], faces), rest
