"""From a partner vertex for each vertex to a smooth map onto the target's surface."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from liftcore.meshes import elastic_fit
from liftcore.meshes.decimation import Level
from liftcore.meshes.elastic_fit import Elastic, with_normals
from liftcore.meshes.projection import Projector
from liftcore.meshes.repair import Mended
from liftcore.meshes.similarity import Pair
from liftcore.meshes.surface import Indices, Points, Surface
from liftcore.meshes.surface_points import SurfaceMap

# Finer meshes are fitted at this size, and the fit is carried over.
FITTED_FACES = 20_000

# The target's first eigenfunctions are further coordinates, which keep apart the limbs that touch.
FUNCTIONS, FUNCTION_LENGTH = slice(1, 8), 0.05

# A step of smoothing spreads over this share of the area of a fitted face.
SMOOTHING, SMOOTHING_STEPS = 0.2, 2

UNTANGLING_STEPS = 40


class _Images:
    """The source vertices' points on the target, whose vertices lie at `places`."""

    def __init__(self, source: Surface, target: Surface, places: Points) -> None:
        self._source, self._target, self._places = source, target, places
        self._project = Projector(places, target.faces)
        self.faces = np.zeros(len(source.points), np.intp)
        self.weights = np.zeros((len(source.points), 3))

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
        return _flipped(image, self.of(self._target.vertex_normals, vertices))

    def untangle(self, deadline: float) -> None:
        """Move the corners of flipped faces towards their neighbours' mean, and keep the best."""
        faces, links, places = self._source.faces, self._source.links(), self.of(self._places)
        means, flipped = (links / links.sum(1)[:, None]).tocsr(), self.flipped(faces)
        best = flipped.sum(), self.faces.copy(), self.weights.copy()
        for step in range(UNTANGLING_STEPS):
            if not flipped.any() or time.perf_counter() > deadline:
                break
            moving = np.zeros(len(places), bool)
            moving[faces[flipped]] = True
            if step % 4 == 3:  # a fold may need room
                moving |= links @ moving > 0
            rows, changed = np.flatnonzero(moving), moving[faces].any(1)
            self.move(0.3 * places[rows] + 0.7 * (means[rows] @ places), rows)
            places[rows] = self.of(self._places, rows)
            flipped[changed] = self.flipped(faces[changed])
            if flipped.sum() < best[0]:
                best = flipped.sum(), self.faces.copy(), self.weights.copy()
        _, self.faces, self.weights = best

    def coverage(self) -> float:
        """Return the share of the target's area that is within about an edge of the image."""
        from scipy.spatial import cKDTree

        target, images = self._target, self.of(self._places)
        samples = np.r_[images, images[self._source.faces].mean(1)]
        corners = self._places[target.faces]
        edges = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
        spacing = np.sqrt(2 * target.areas.sum() / len(samples))
        near = cKDTree(samples).query(corners.mean(1))[0] <= np.maximum(edges, spacing)
        return float(target.areas @ near / target.areas.sum())


def _flipped(image: Surface, outwards: Points) -> Any:
    return (image.normals * outwards[image.faces].sum(1)).sum(1) <= 0


def _carried(values: Points, coarse: Surface, fine: Surface, owners: Indices) -> Points:
    """Interpolate a decimated surface's values at the vertices that it was made from."""
    if len(coarse.points) == len(fine.points):
        return values
    project = Projector(with_normals(coarse.points, coarse), coarse.faces)
    found = project(with_normals(fine.points, fine), coarse.face_at_vertices()[owners])
    return project.interpolated(values, *found)


def smooth_map(
    meshes: tuple[Mended, Mended], level: Level, pair: Pair, partners: Indices, deadline: float
) -> tuple[SurfaceMap, Indices]:
    """`pair` and `partners` are the level's. Also return the target vertex nearest each point."""
    source, target = meshes
    functions = FUNCTION_LENGTH * pair[1].functions[:, FUNCTIONS]
    own, other = (mesh.surface for mesh in level.meshes)
    goals, owners = np.c_[other.points, functions][partners], level.owners
    image = Surface(other.points[partners], own.faces)
    # Without a flip, the vertices themselves match, as they do for a copy.
    if tangled := _flipped(image, other.vertex_normals[partners]).any():
        coarse = Level.of(level.meshes, FITTED_FACES)
        own, other = (mesh.surface for mesh in coarse.meshes)
        functions, partners = functions[coarse.kept[1]], coarse.owners[1][partners[coarse.kept[0]]]
        owners = coarse.owners[0][owners[0]], coarse.owners[1][owners[1]]
        places = with_normals(np.c_[other.points, functions], other)
        goals = elastic_fit.fitted(own, other, places, partners, deadline)[:, :-3]

    given = target.corners[:, 0] >= 0  # no point may lie in a closed hole
    whole = Surface(target.surface.points, target.surface.faces[given])
    places = np.c_[whole.points, _carried(functions, other, target.surface, owners[1])]
    images = _Images(source.surface, whole, places)
    goals = _carried(goals, own, source.surface, owners[0])
    if len(other.points) == len(whole.points):
        images.faces = whole.face_at_vertices()[partners[owners[0]]]
    images.move(goals)
    if tangled and time.perf_counter() < deadline:
        images.smooth(SMOOTHING / min(len(own.faces), len(other.faces)))
        images.untangle(deadline)

    corners, vertices = target.corners[given][images.faces], whole.faces[images.faces]
    order = np.argsort(corners, 1)
    found = SurfaceMap(
        corners[source.places, 0] // 3,
        np.take_along_axis(target.numbers[vertices], order, 1)[source.places],
        np.take_along_axis(images.weights, order, 1)[source.places],
        flipped=float(images.flipped(source.surface.faces[source.corners[:, 0] >= 0]).mean()),
        coverage=images.coverage(),
        target_vertices=len(target.places),
    )
    return found, found.corners[np.arange(len(found.face)), found.barycentric.argmax(1)]
