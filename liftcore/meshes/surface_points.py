"""Points on a mesh's faces, and the values there."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.meshes.surface import Indices, Points


@dataclass(frozen=True, eq=False)
class SurfaceMap:
    """A point on the target's surface for each source vertex.

    Attributes
    ----------
    face
        The target's triangle. A polygon counts as a fan of triangles from its first corner.
    corners, barycentric
        That triangle's three vertices, and their weights, which add up to 1.
    flipped
        The share of the source's triangles whose image faces inwards, or has no area.
    coverage
        The share of the target's area that the image reaches.
    target_vertices
        How many vertices the target has.

    Examples
    --------
    >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> result = lc.match_shapes((points, faces), (5 * points[::-1], 3 - faces))
    >>> result.surface_map.transfer([10, 20, 30, 40]).round()
    array([40., 30., 20., 10.])
    """

    face: Indices = field(repr=False)
    corners: Indices = field(repr=False)
    barycentric: Points = field(repr=False)
    flipped: float
    coverage: float
    target_vertices: int = field(repr=False)

    def transfer(self, values: ArrayLike, *, per_corner: bool = False) -> Points:
        """Return the target's values at the source's vertices, interpolated linearly.

        `values` has a row for each target vertex. With `per_corner` it has the shape
        (triangles, 3, ...), as texture coordinates need where they jump at a seam.
        """
        array = checks.real_array("values", values)
        if per_corner and (array.shape[1:2] != (3,) or len(array) <= self.face.max()):
            raise ValueError(f"values must have three for each target triangle, got {array.shape}")
        if not per_corner and array.shape[:1] != (self.target_vertices,):
            raise ValueError(
                f"values must have a row for each of the target's {self.target_vertices} vertices, "
                f"got shape {array.shape}"
            )
        at_corners = array[self.face if per_corner else self.corners]
        weights = self.barycentric.reshape(-1, 3, *[1] * (at_corners.ndim - 2))
        return np.asarray((weights * np.where(weights > 0, at_corners, 0)).sum(1))


def carried_texture(
    found: SurfaceMap, faces: Indices, places: Points, coordinates: Points
) -> Points:
    """Return coordinates for the corners of the source's `faces`. `places` are the target's.

    A face that lies across a seam would show all that is between the two charts. So each corner
    whose coordinates jump is moved into the first corner's chart, by that triangle's own gradient.
    """
    direct, images = found.transfer(coordinates, per_corner=True)[faces], found.transfer(places)
    own, chart = places[found.corners[faces[:, 0]]], coordinates[found.face[faces[:, 0]]]
    gradient = np.linalg.pinv(own[:, 1:] - own[:, :1], 1e-6) @ (chart[:, 1:] - chart[:, :1])
    moves = (images[faces] - images[faces[:, :1]]) @ gradient
    jumps = np.linalg.norm(direct - direct[:, :1], axis=2) > 3 * np.linalg.norm(moves, axis=2)
    return np.asarray(np.where(jumps[..., None], direct[:, :1] + moves, direct))
