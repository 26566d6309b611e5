"""Matches two meshes of any size: a first guess, linear programmes from coarse to fine, details."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.core.loop import Callback, SolveOptions
from liftcore.core.self_test import Trial
from liftcore.meshes import first_guess, intrinsic, similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.repair import Mended
from liftcore.meshes.surface import Indices, Points
from liftcore.solvers.shape_matching import self_test
from liftcore.solvers.shape_matching.product_solver import (
    DESCRIBED_FACES,
    MatchResult,
    ProductSolver,
    require_matching_memory,
    warn_if_unmatched,
)
from liftcore.solvers.shape_matching.solver import (
    LARGEST_COST,
    MEMBRANE_WEIGHT,
    ShapeMatching,
    checked_weight,
    curvature_changes,
    mended_with_notice,
)
from liftcore.tasks.job import Job, task
from liftcore.tasks.shapes.match_levels import refined
from liftcore.tasks.shapes.rivals import best_guess
from liftcore.tasks.shapes.surface_map import smooth_map

FEWEST_FACES = 20

# The elastic energy alone tells few places apart, so its programme is solved far more slowly.
FACES, ELASTIC_FACES = 1000, 400

# Each level has this many times the faces of the one before.
GROWTH = 2.5

# A level that only guides the next one gains little from more.
COARSE_ITERATIONS = 2400

# How far a landmark reaches on a surface of area 1, and what it costs to miss one altogether.
LANDMARK_RADIUS, LANDMARK_WEIGHT = 0.2, 4.0


@task
def match_shapes(
    source: Any,
    target: Any,
    *,
    faces: int | None = None,
    landmarks: ArrayLike | None = None,
    features: tuple[ArrayLike, ArrayLike] | None = None,
    descriptors: float = 1.0,
    membrane: float = MEMBRANE_WEIGHT,
    bending: float = similarity.BENDING_WEIGHT,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str = "auto",
    threads: int | None = None,
) -> MatchResult:
    """Find a target vertex for each source vertex, whatever the meshes' pose, scale and size.

    The meshes are decimated, and matched as ShapeMatching does. The figures and `triangles` are
    those of the finest level. `solution` and `surface_map` are refined from it, at the meshes' own
    resolution.

    Parameters
    ----------
    source, target
        Each a pair (vertices, faces), or a trimesh.
    faces
        How many faces of each mesh the finest linear programme matches: by default 1000, or 400
        without `descriptors`.
    landmarks
        Rows of a source vertex and its known target vertex.
    features
        For each mesh, a row of numbers for each vertex, such as learned descriptors. Their squared
        distance, scaled to a mean of 1, is added to the cost.
    descriptors
        The weight of the built-in intrinsic cost, which rests on a first guess. 0 leaves the
        elastic energy alone, as in Schmidt and others (2014), so that the bound depends on none.
    membrane, bending
        The weights of stretching, and of changes of mean curvature: see `ShapeMatching`.
    tol, max_iter, time_limit, callback, progress, device, threads
        As for Lifting and its `solve`. They apply to each level, and `time_limit` to all together.
        It does not cut short the mending and describing of the meshes, which take a few seconds.

    Examples
    --------
    The target is the source again, enlarged and with its vertices in reverse order.

    >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> result = lc.match_shapes((points, faces), (5 * points[::-1], 3 - faces))
    >>> result.solution
    array([3, 2, 1, 0])
    """
    job = Job(SolveOptions(tol, max_iter, time_limit, callback, progress), device, threads)
    descriptors = checked_weight("descriptors", descriptors)
    faces = (FACES if descriptors else ELASTIC_FACES) if faces is None else faces
    faces = checks.integer("faces", faces, least=FEWEST_FACES)
    membrane, bending = checked_weight("membrane", membrane), checked_weight("bending", bending)
    require_matching_memory(source, target, faces, "lower faces")
    meshes = mended_with_notice(source, target)
    known = _checked_landmarks(landmarks, *meshes)
    rows = _checked_features(features, *meshes)
    sizes = [len(mesh.surface.faces) for mesh in meshes]

    described = Level.of(meshes, max(DESCRIBED_FACES, faces))
    own, other = job.in_parallel(
        lambda side: intrinsic.described(described.meshes[side].surface), 2
    )
    # The other terms are divided by the descriptors' weight, and all costs are multiplied by it.
    scale = max(descriptors, 1 / LARGEST_COST) if descriptors else 1.0
    hints = _hints(described, known, rows)
    own, other = (
        samples._replace(descriptors=np.hstack([samples.descriptors, more / math.sqrt(scale)]))
        for samples, more in zip(
            similarity.weighted_pair(own, other, bending / scale), hints, strict=True
        )
    )
    pair = own, other
    counts = [min(faces, max(sizes))]
    while descriptors and counts[0] > 1.5 * first_guess.FACES:
        counts.insert(0, max(round(counts[0] / GROWTH), first_guess.FACES))
    levels = job.in_parallel(lambda number: Level.of(described.meshes, counts[number]), len(counts))

    coarse = levels[0].samples(pair)
    given: dict[str, Any] = {"membrane": membrane, "trial": Trial(ShapeMatching, self_test.problem)}
    if descriptors:
        maps = best_guess(levels[0], coarse, job, **given | {"membrane": membrane / scale})
    for number, level in enumerate(levels, 1):
        before, coarse = coarse, level.samples(pair)
        if descriptors:
            costs = scale * similarity.carried_over(before, maps, coarse)
        else:
            kept = (side[vertices] for side, vertices in zip(hints, level.kept, strict=True))
            costs = bending * curvature_changes(level.meshes) + intrinsic.squared_distances(*kept)
        reduced = [len(mesh.surface.faces) for mesh in level.meshes] != sizes
        solver = ProductSolver(level.meshes, costs, **given, **job.place, reduced=reduced)
        limit = {"max_iter": COARSE_ITERATIONS} if max_iter is None and number < len(levels) else {}
        result = job.solve(solver, 0.4 + 0.5 * (number / len(levels)) ** 2, None, **limit)
        maps = solver.maps
        if result.status == "stopped" or job.deadline(0.9) < time.perf_counter():
            break
    if level is not levels[-1] and result.status != "stopped":
        result = dataclasses.replace(result, status="time_limit", reason=None)
    warn_if_unmatched(result)

    partners = refined(level, maps, pair, job.deadline(0.93), job.threads) if reduced else maps[0]
    surface_map, solution = smooth_map(
        meshes, described, pair, partners, job.deadline(1), job.threads
    )
    solution[known[:, 0]] = known[:, 1]
    return job.finish(MatchResult, result, solution=solution, surface_map=surface_map)


def _checked_landmarks(landmarks: ArrayLike | None, source: Mended, target: Mended) -> Indices:
    pairs = checks.real_array("landmarks", [] if landmarks is None else landmarks)
    if not pairs.size:
        return np.empty((0, 2), np.intp)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"landmarks must have the shape (n, 2), got {pairs.shape}")
    counts = len(source.places), len(target.places)
    rule = "vertex numbers below {} in the source and {} in the target".format(*counts)
    checks.indices("landmarks", pairs, counts, rule)
    distinct = np.unique(pairs.astype(np.intp), axis=0)
    if (twice := np.diff(distinct[:, 0]) == 0).any():
        raise ValueError(f"landmarks give source vertex {distinct[1:][twice][0, 0]} two partners")
    return distinct


def _checked_features(features: Any, source: Mended, target: Mended) -> list[Points]:
    if features is None:
        return [np.empty((len(mesh.places), 0)) for mesh in (source, target)]
    if not isinstance(features, tuple | list) or len(features) != 2:
        raise TypeError("features must be a pair of arrays, the source's and the target's")
    rows = [checks.real_array("features", part).astype(np.float64) for part in features]
    shapes = [(len(mesh.places), *rows[0].shape[1:2]) for mesh in (source, target)]
    if [part.shape for part in rows] != shapes:
        raise ValueError(
            f"features must have the shapes {shapes}, got {[part.shape for part in rows]}"
        )
    both = np.concatenate(rows).reshape(len(rows[0]) + len(rows[1]), -1)
    for part in rows:
        checks.finite_array("features", part)
    both /= np.abs(both).max(initial=0) or 1
    both = (both - both.mean(0)) / (math.sqrt(2 * both.var(0).sum()) or 1)
    return np.split(both, [len(rows[0])])


def _hints(level: Level, landmarks: Indices, features: list[Points]) -> list[Points]:
    """Return the user's knowledge as a row for each vertex of each mesh."""
    hints = []
    for mesh, marks, rows in zip(level.meshes, landmarks.T, features, strict=True):
        columns = [rows[mesh.numbers]]
        if len(marks):
            # So many say all that can be said on this scale.
            some = marks[:: math.ceil(len(marks) / 100)]
            closeness = np.exp(
                -intrinsic.geodesics(mesh.surface, mesh.places[some]).T / LANDMARK_RADIUS
            )
            columns.append(closeness * math.sqrt(LANDMARK_WEIGHT / 2 * min(10 / len(some), 1)))
        hints.append(np.hstack(columns))
    return hints
