"""A map that is being smoothed: a point on the target's surface for each source vertex."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from liftcore.meshes.elastic_fit import Elastic
from liftcore.meshes.projection import Projector
from liftcore.meshes.surface import Indices, Points, Surface, symmetric_solver

SMOOTHING_STEPS = 2

# Folds are undone on the target as it is after diffusing over each of these areas. That flattens
# lips and ears, whose two sides a projection would confuse. Normals, at this length times the
# area's root, also keep those sides apart.
ROUNDED_AREAS, NORMAL_LENGTH = (3e-3, 3e-4, 0), 1.75

# A patch reaches so many edges beyond a fold. Wider ones would wipe out whole limbs.
PATCH_RINGS, RELAXING_STEPS = (0, 1, 2, 4, 6, 0), 5

# A long fold may not open as a whole. So it is also tried in bits, around one in so many faces.
BITS = 6
ATTEMPTS = [(rings, slice(None)) for rings in PATCH_RINGS]
ATTEMPTS += [(rings, slice(first, None, BITS)) for first in range(BITS) for rings in (0, 1)]


def flipped_faces(image: Surface, outwards: Points) -> Any:
    """Return which faces point against the directions that are given at their corners."""
    return (image.normals * outwards[image.faces].sum(1)).sum(1) <= 0


class VertexImages:
    """Distances on the target are measured between the coordinates `places` of its vertices."""

    def __init__(self, source: Surface, target: Surface, places: Points, threads: int) -> None:
        self._source, self._target, self._threads = source, target, threads
        self._measure_by(places)
        self.faces = np.zeros(len(source.points), np.intp)
        self.weights = np.zeros((len(source.points), 3))

    def _measure_by(self, places: Points) -> None:
        self._places, self._project = places, Projector(places, self._target.faces, self._threads)

    def of(self, values: Points, rows: Any = slice(None)) -> Points:
        return self._project.interpolated(values, self.faces[rows], self.weights[rows])

    def move(self, goals: Points, rows: Any = slice(None)) -> None:
        self.faces[rows], self.weights[rows] = self._project(goals, self.faces[rows])

    def smooth(self, area: float) -> None:
        elastic = Elastic(self._source)
        solve = elastic.smoother(area)
        for _ in range(SMOOTHING_STEPS):
            self.move(solve(elastic.masses * self.of(self._places)))

    def flipped(self, faces: Indices) -> Any:
        vertices, corners = np.unique(faces, return_inverse=True)
        image = Surface(self.of(self._target.points, vertices), corners.reshape(-1, 3))
        return flipped_faces(image, self.of(self._target.vertex_normals, vertices))

    def unfold(self, closed: Surface, deadline: float) -> None:
        """Lay out the patches around flipped faces anew. `closed` is the target without holes."""
        places, elastic, links = self._places, Elastic(closed), self._source.links()
        flipped = self.flipped(self._source.faces)
        for area in ROUNDED_AREAS:
            if not flipped.any() or time.perf_counter() > deadline:
                break
            both = np.c_[places, NORMAL_LENGTH * math.sqrt(area) * closed.vertex_normals]
            self._measure_by(elastic.smoother(area)(elastic.masses * both) if area else places)
            for rings, some in ATTEMPTS:
                if len(seeds := np.flatnonzero(flipped)[some]) and time.perf_counter() < deadline:
                    self._unfold_patches(flipped, seeds, links, rings)
        if self._places is not places:
            self._measure_by(places)

    def _unfold_patches(self, flipped: Any, seeds: Indices, links: Any, rings: int) -> None:
        """Keep the new layout of each patch in which fewer faces flip, and update `flipped`."""
        from scipy.sparse import csgraph

        faces, moving = self._source.faces, np.zeros(len(self.faces), bool)
        moving[faces[seeds]] = True
        for _ in range(rings):
            moving |= links @ moving > 0
        if moving.all():  # no rim would hold the patch
            return
        rows, touched = np.flatnonzero(moving), np.flatnonzero(moving[faces].any(1))
        old_faces, old_weights = self.faces[rows], self.weights[rows]
        self._centre_among_neighbours(rows, links[rows])
        patches, now = np.full(len(moving), -1), self.flipped(faces[touched])
        patches[rows] = csgraph.connected_components(links[rows][:, rows], directed=False)[1]
        of_faces = patches[faces[touched]].max(1)
        better = np.bincount(of_faces, now.astype(int) - flipped[touched]) < 0
        back = ~better[patches[rows]]
        self.faces[rows[back]], self.weights[rows[back]] = old_faces[back], old_weights[back]
        flipped[touched] = np.where(better[of_faces], now, flipped[touched])

    def _centre_among_neighbours(self, rows: Indices, links: Any) -> None:
        """Within a flat convex rim this leaves no fold: Tutte, "How to Draw a Graph" (1963)."""
        from scipy import sparse

        degrees, places = links.sum(1), self.of(self._places)
        laplacian = sparse.diags_array(degrees) - links[:, rows]
        pull = links @ places - degrees[:, None] * places[rows]
        self.move(places[rows] + symmetric_solver(laplacian)(pull), rows)
        for _ in range(RELAXING_STEPS):
            places[rows] = self.of(self._places, rows)
            self.move(0.3 * places[rows] + 0.7 * (links @ places) / degrees[:, None], rows)

    def coverage(self) -> float:
        """Return the share of the target's area that is within about an edge of the image."""
        from scipy.spatial import cKDTree

        target, images = self._target, self.of(self._places)
        samples = np.r_[images, images[self._source.faces].mean(1)]
        corners = self._places[target.faces]
        edges = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
        spacing = np.sqrt(2 * target.areas.sum() / len(samples))
        near = cKDTree(samples).query(corners.mean(1))[0] <= np.maximum(edges, spacing)
        return float(1 - target.areas[~near].sum() / target.areas.sum())
