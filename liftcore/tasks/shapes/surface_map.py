"""From a partner vertex for each vertex to a smooth map onto the target's surface."""

from __future__ import annotations

import time

import numpy as np

from liftcore.meshes import elastic_fit
from liftcore.meshes.decimation import Level
from liftcore.meshes.elastic_fit import with_normals
from liftcore.meshes.projection import Projector
from liftcore.meshes.repair import Mended
from liftcore.meshes.similarity import Pair
from liftcore.meshes.surface import Indices, Points, Surface
from liftcore.meshes.surface_points import SurfaceMap
from liftcore.meshes.vertex_images import VertexImages, flipped_faces

# Finer meshes are fitted at this size, and the fit is carried over.
FITTED_FACES = 20_000

# The target's first eigenfunctions are further coordinates, which keep apart the limbs that touch.
FUNCTIONS, FUNCTION_LENGTH = slice(1, 8), 0.05

# A step of smoothing spreads over this share of the area of a fitted face.
SMOOTHING = 0.2


def _carried(values: Points, coarse: Surface, fine: Surface, owners: Indices) -> Points:
    """Interpolate a decimated surface's values at the vertices that it was made from."""
    if len(coarse.points) == len(fine.points):
        return values
    project = Projector(with_normals(coarse.points, coarse), coarse.faces)
    found = project(with_normals(fine.points, fine), coarse.face_at_vertices()[owners])
    return project.interpolated(values, *found)


def smooth_map(
    meshes: tuple[Mended, Mended],
    level: Level,
    pair: Pair,
    partners: Indices,
    deadline: float,
    threads: int,
) -> tuple[SurfaceMap, Indices]:
    """`pair` and `partners` are the level's. Also return the target vertex nearest each point."""
    source, target = meshes
    functions = FUNCTION_LENGTH * pair[1].functions[:, FUNCTIONS]
    own, other = (mesh.surface for mesh in level.meshes)
    goals, owners = np.c_[other.points, functions][partners], level.owners
    image = Surface(other.points[partners], own.faces)
    # Without a flip, the vertices themselves match, as they do for a copy.
    if tangled := flipped_faces(image, other.vertex_normals[partners]).any():
        coarse = Level.of(level.meshes, FITTED_FACES)
        own, other = (mesh.surface for mesh in coarse.meshes)
        functions, partners = functions[coarse.kept[1]], coarse.owners[1][partners[coarse.kept[0]]]
        owners = coarse.owners[0][owners[0]], coarse.owners[1][owners[1]]
        places = with_normals(np.c_[other.points, functions], other)
        goals = elastic_fit.fitted(own, other, places, partners, deadline, threads)[:, :-3]

    given = target.corners[:, 0] >= 0  # no point may lie in a closed hole
    whole = Surface(target.surface.points, target.surface.faces[given])
    places = np.c_[whole.points, _carried(functions, other, target.surface, owners[1])]
    images = VertexImages(source.surface, whole, places, threads)
    goals = _carried(goals, own, source.surface, owners[0])
    if len(other.points) == len(whole.points):
        images.faces = whole.face_at_vertices()[partners[owners[0]]]
    images.move(goals)
    if tangled and time.perf_counter() < deadline:
        images.smooth(SMOOTHING / min(len(own.faces), len(other.faces)))
        images.unfold(target.surface, deadline)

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
