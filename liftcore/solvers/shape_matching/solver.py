"""The matching of two meshes as they are, face by face."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks, devices
from liftcore.core.loop import SolveOptions, warn_caller
from liftcore.core.self_test import Trial
from liftcore.meshes import first_guess, similarity
from liftcore.meshes.decimation import Level
from liftcore.meshes.intrinsic import curvatures, described
from liftcore.meshes.repair import Mended, mended_pair
from liftcore.meshes.surface import Points
from liftcore.solvers.shape_matching import self_test
from liftcore.solvers.shape_matching.product_solver import (
    MatchResult,
    ProductSolver,
    require_matching_memory,
    warn_if_unmatched,
)

MEMBRANE_WEIGHT = 0.05
LARGEST_COST = 1e100


class MeshRepairWarning(UserWarning):
    """A mesh was no closed surface that faces outwards, or had handles, and was mended.

    Examples
    --------
    For scans that are known to have faults:

    >>> import warnings
    >>> warnings.simplefilter("ignore", lc.MeshRepairWarning)
    """


def checked_weight(name: str, given: object) -> float:
    if (weight := checks.weight(name, given)) > LARGEST_COST:
        raise ValueError(f"{name} must be at most {LARGEST_COST:g}, got {weight:g}")
    return weight


def mended_with_notice(source: Any, target: Any) -> tuple[Mended, Mended]:
    meshes = mended_pair(source, target)
    for notice in meshes[0].notices + meshes[1].notices:
        warn_caller(notice, MeshRepairWarning)
    return meshes


class ShapeMatching(ProductSolver):
    """Finds a continuous matching of two meshes that keeps their orientation.

    A matching is a closed surface of triangle pairs (a, b) that covers each face of both meshes
    once. One triangle of a pair may shrink to an edge or a vertex. With both meshes scaled to an
    area of 1, it minimises the sum over the pairs of::

        (area(a) + area(b)) * mean of vertex_cost over the three corners + membrane * strain(a, b)

    Work grows with the product of the numbers of faces: beyond a few thousand, use `match_shapes`.
    `solve` warns if the relaxation is solved and no matching was found near it. The bound is
    derived in docs/theory/shape-matching.md.

    Parameters
    ----------
    source, target
        Each a pair (vertices, faces), or a trimesh.
    cost
        Added to the vertex cost: a row for each source vertex, and a column for each target vertex.
        +inf forbids a pair. To pin a pair, raise the cost of its vertices' other partners: a
        reward would draw many triangles to it.
    descriptors
        The weight of the built-in intrinsic cost, which is about 1 between unrelated vertices.
    membrane, bending
        The weights of stretching, and of changes of mean curvature.
    device, threads
        As for `Lifting`.

    References
    ----------
    Schmidt, Windheuser, Schlickewei and Cremers, "Dense Elastic 3D Shape Matching" (2014).

    Examples
    --------
    >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> lc.ShapeMatching((points, faces), (points[::-1], 3 - faces)).solve().solution
    array([3, 2, 1, 0])
    """

    @devices.within_threads
    def __init__(
        self,
        source: Any,
        target: Any,
        cost: ArrayLike | None = None,
        *,
        descriptors: float = 1.0,
        membrane: float = MEMBRANE_WEIGHT,
        bending: float = similarity.BENDING_WEIGHT,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        started = time.perf_counter()
        descriptors = checked_weight("descriptors", descriptors)
        membrane, bending = checked_weight("membrane", membrane), checked_weight("bending", bending)
        place: Any = {
            "device": devices.check_device(device),
            "threads": devices.select_threads(threads),
        }
        require_matching_memory(source, target, np.inf, "match_shapes decimates meshes of any size")
        meshes = mended_with_notice(source, target)
        given = np.zeros((1, 1)) if cost is None else _checked_cost(cost, *meshes)
        costs = _vertex_costs(meshes, given, descriptors, bending)
        super().__init__(
            meshes,
            costs,
            membrane,
            **place,
            trial=Trial(ShapeMatching, self_test.problem),
            started=started,
        )

    @property
    def vertex_cost(self) -> Points:
        """The sum of the descriptors' term, the bending term and `cost`, shaped like `cost`."""
        return self._costs[np.ix_(*(mesh.places for mesh in self._meshes))]

    def _solve(self, options: SolveOptions) -> MatchResult:
        result = super()._solve(options)
        warn_if_unmatched(result)
        return result


def _checked_cost(cost: ArrayLike, source: Mended, target: Mended) -> Points:
    array, shape = checks.real_array("cost", cost), (len(source.places), len(target.places))
    if array.shape != shape:
        raise ValueError(
            f"cost must have the shape {shape}, a pair of vertices each, got {array.shape}"
        )
    array = array.astype(np.float64)
    allowed = (np.abs(array) <= LARGEST_COST) | np.isposinf(array)
    checks.refuse("cost", array, ~allowed, f"+inf or a number within ±{LARGEST_COST:g}")
    array = array[np.ix_(source.numbers, target.numbers)]
    for name, mesh, axis in ("source", source, 1), ("target", target, 0):
        if (alone := np.isposinf(array).all(axis)).any():
            raise ValueError(f"cost forbids all partners of {name} vertex {mesh.numbers[alone][0]}")
    return array


def curvature_changes(meshes: tuple[Mended, Mended]) -> Points:
    return np.square(curvatures(meshes[0].surface) - curvatures(meshes[1].surface).T)


def _vertex_costs(
    meshes: tuple[Mended, Mended], given: Points, descriptors: float, bending: float
) -> Points:
    surfaces = meshes[0].surface, meshes[1].surface
    changes = curvature_changes(meshes)
    added, bent = bending * changes + given, similarity.BENDING_WEIGHT * changes
    if not descriptors:
        return added
    pair = similarity.weighted_pair(described(surfaces[0]), described(surfaces[1]))
    # The user's cost guides the search, by how much worse than its best each partner is.
    advice = (
        np.broadcast_to((given - given.min(1, keepdims=True)).clip(0, 10 * descriptors), bent.shape)
        / descriptors
    )
    level = Level.of(meshes, first_guess.FACES)
    coarse = level.samples(pair)
    guidance = _least_in_cells(advice, level.kept[0], level.owners[1])
    maps = first_guess.first_guesses(coarse, guidance)[0]
    unlike = similarity.carried_over(coarse, maps, pair, advice) - advice - bent
    return np.asarray(descriptors * unlike.clip(0) + added)


def _least_in_cells(costs: Points, rows: Any, cells: Any) -> Points:
    """A vertex's best partner may be one that decimation has joined to another."""
    order = np.argsort(cells, kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return np.asarray(np.minimum.reduceat(costs[rows][:, order], starts, axis=1))
