"""The nearest points on a surface that lies in any number of dimensions."""

from __future__ import annotations

import numpy as np

from liftcore.meshes.surface import Indices, Points

# The faces with so many nearest centres are tried.
CANDIDATES, POINTS_AT_ONCE = 10, 8192


def _nearest_in_triangles(corners: Points) -> tuple[Points, Points]:
    """Return the weights and the squared length of each triangle's point nearest the origin."""
    gram = corners @ corners.swapaxes(-1, -2)
    options = np.zeros((4, *gram.shape[:-1]))
    for i, j in (0, 1), (1, 2), (2, 0):
        length = gram[..., i, i] - 2 * gram[..., i, j] + gram[..., j, j]
        share = ((gram[..., i, i] - gram[..., i, j]) / np.maximum(length, 1e-300)).clip(0, 1)
        options[i, ..., i], options[i, ..., j] = 1 - share, share
    sides = corners[..., 1:, :] - corners[..., :1, :]
    metric, pull = sides @ sides.swapaxes(-1, -2), -(sides * corners[..., :1, :]).sum(-1)
    a, b, c = metric[..., 0, 0], metric[..., 0, 1], metric[..., 1, 1]
    size = np.maximum(a * c - b * b, 1e-100)
    s, t = (
        (c * pull[..., 0] - b * pull[..., 1]) / size,
        (a * pull[..., 1] - b * pull[..., 0]) / size,
    )
    inner = np.stack([1 - s - t, s, t], -1)
    options[3] = np.where((inner >= 0).all(-1, keepdims=True), inner, options[0])
    squares = ((options[..., None, :] @ gram)[..., 0, :] * options).sum(-1)
    best = squares.argmin(0)
    return np.take_along_axis(options, best[None, ..., None], 0)[0], squares.min(0)


class Projector:
    def __init__(self, places: Points, faces: Indices) -> None:
        from scipy.spatial import cKDTree

        self._places, self._faces = places, faces
        self._centres = cKDTree(places[faces].mean(1))

    def __call__(self, points: Points, known: Indices) -> tuple[Indices, Points]:
        """Return a face and barycentric weights for each point. `known` faces are tried too."""
        faces, weights = np.empty(len(points), np.intp), np.empty((len(points), 3))
        for start in range(0, len(points), POINTS_AT_ONCE):
            some = slice(start, start + POINTS_AT_ONCE)
            near = self._centres.query(points[some], min(CANDIDATES, len(self._faces)))[1]
            near = np.c_[near, known[some]]
            offsets = self._places[self._faces[near]] - points[some, None, None]
            found, squares = _nearest_in_triangles(offsets)
            best = np.arange(len(near)), squares.argmin(1)
            faces[some], weights[some] = near[best], found[best]
        return faces, weights

    def interpolated(self, values: Points, faces: Indices, weights: Points) -> Points:
        """Return the vertices' values at some points."""
        return np.asarray((weights[:, None] @ values[self._faces[faces]])[:, 0])
