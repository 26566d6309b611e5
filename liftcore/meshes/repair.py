"""Turns a mesh as a user has it into one closed surface that faces outwards, or says why not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from liftcore.core import checks
from liftcore.meshes.holes import closing_faces
from liftcore.meshes.surface import Indices, Points, Surface, directed_sides, undirected_edges

# Open edges that end this close, as a share of the mesh's extent, are a seam.
SEAM_WIDTH = 1e-7

# Shares of the area. Beyond them, a repair would make up another shape.
LARGEST_HOLE, MOST_LOOSE_PIECES = 0.15, 0.1


class Mended(NamedTuple):
    surface: Surface  # of area 1
    numbers: Indices  # the user's number of each of its vertices
    places: Indices  # its vertex for each of the user's: the nearest, for those that it leaves out
    notices: list[str]


def checked_mesh(name: str, mesh: Any) -> Surface:
    """Return the user's vertices and faces, with polygons cut into triangles."""
    if hasattr(mesh, "vertices") and hasattr(mesh, "faces"):
        mesh = mesh.vertices, mesh.faces
    if isinstance(mesh, str) or not isinstance(mesh, Sequence) or len(mesh) != 2:
        found = type(mesh).__name__
        raise TypeError(f"{name} must be a pair (vertices, faces) or a trimesh, got {found}")
    points = checks.real_array(f"{name} vertices", mesh[0])
    faces = checks.real_array(f"{name} faces", mesh[1])
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"{name} vertices must have the shape (n, 3), got {points.shape}")
    if faces.ndim != 2 or faces.shape[1] < 3 or not len(faces):
        raise ValueError(f"{name} faces must have the shape (m, 3) with m > 0, got {faces.shape}")
    checks.finite_array(f"{name} vertices", points)
    rule = f"vertex numbers from 0 to {len(points) - 1}"
    checks.indices(f"{name} faces", faces, len(points), rule)
    fan = [(0, corner - 1, corner) for corner in range(2, faces.shape[1])]
    return Surface(points.astype(np.float64), faces.astype(np.intp)[:, fan].reshape(-1, 3))


def mended(name: str, mesh: Any) -> Mended:
    from scipy.spatial import cKDTree

    given, notices = checked_mesh(name, mesh), []
    points = _in_unit_box(given)
    welded = _welded(points, _distinct(name, given.faces))
    faces = _distinct(name, welded[given.faces])
    _refuse_crowded_edges(name, faces)
    faces, turned = _oriented(name, faces)
    _refuse_pinches(name, faces)
    main = _main_piece(name, Surface(points, faces))
    if not main.all():
        notices.append(f"{name} has {np.sum(~main)} faces in loose pieces, which follow the rest")
    faces, turned = faces[main], turned[main]
    caps = _caps(name, Surface(points, faces))
    if caps:
        notices.append(f"{name} is open: closed {len(caps)} hole{'s' * (len(caps) > 1)}")
    faces = np.concatenate([faces, *caps])
    if np.sum(Surface(points, faces).normals * points[faces[:, 0]]) < 0:
        faces, turned = faces[:, ::-1], ~turned
    if turned.any():
        notices.append(f"{name} has {turned.sum()} of {len(turned)} faces inside out: turned them")

    numbers = np.unique(faces)
    places = np.full(len(points), -1)
    places[numbers] = np.arange(len(numbers))
    surface, places = Surface(points[numbers], places[faces]), places[welded]
    if np.any(left_out := places < 0):
        places[left_out] = cKDTree(surface.points).query(points[left_out])[1]
    return Mended(surface.of_unit_area(), numbers, places, notices)


def mended_pair(source: Any, target: Any) -> tuple[Mended, Mended]:
    pair = mended("source", source), mended("target", target)
    own, other = (mesh.surface.genus for mesh in pair)
    if own != other:
        raise ValueError(
            f"source has genus {own} and target has genus {other}: "
            "a continuous matching needs the same number of handles"
        )
    return pair


def _in_unit_box(mesh: Surface) -> Points:
    used = mesh.points[np.unique(mesh.faces)]
    low, high = used.min(0) / 2, used.max(0) / 2
    with np.errstate(over="ignore"):
        points = (mesh.points / 2 - (low + high) / 2) / (float(np.max(high - low)) or 1)
    return np.asarray(points.clip(-1e100, 1e100))


def _components(count: int, first: Indices, second: Indices) -> Indices:
    from scipy import sparse
    from scipy.sparse import csgraph

    links = np.ones(len(first), bool), (first.astype(np.int32), second.astype(np.int32))
    labels = csgraph.connected_components(sparse.csr_array(links, (count, count)), False)[1]
    return np.asarray(labels, np.intp)


def _distinct(name: str, faces: Indices) -> Indices:
    """Leave out the faces that repeat a vertex or another face."""
    faces = faces[np.all(faces != np.roll(faces, 1, 1), 1)]
    faces = faces[np.sort(np.unique(np.sort(faces, 1), axis=0, return_index=True)[1])]
    if len(faces) < 4:
        raise ValueError(f"{name} has {len(faces)} distinct faces, and a closed surface needs 4")
    return faces


def _welded(points: Points, faces: Indices) -> Indices:
    """Return the vertex that stands for each. Closed parts that merely touch stay apart."""
    from scipy.spatial import cKDTree

    edges, _, counts = undirected_edges(faces)
    welded, on_rim = np.arange(len(points)), np.unique(edges[counts == 1])
    if len(on_rim):
        cells, cell_of = np.unique(
            np.round(points[on_rim] / SEAM_WIDTH), axis=0, return_inverse=True
        )
        touching = cKDTree(cells).query_pairs(1.8, output_type="ndarray")
        groups = _components(len(cells), *touching.T)[cell_of.ravel()]
        welded[on_rim] = on_rim[np.unique(groups, return_index=True)[1]][groups]
    return welded


def _refuse_crowded_edges(name: str, faces: Indices) -> None:
    edges, _, counts = undirected_edges(faces)
    if counts.max() > 2:
        (a, b), count = edges[np.argmax(counts > 2)], counts[np.argmax(counts > 2)]
        raise ValueError(
            f"{name} is not a manifold: {count} faces share the edge between vertices {a} and {b} "
            "(counting from 0)"
        )


def _shared_sides(faces: Indices) -> tuple[Indices, Indices]:
    of_side = undirected_edges(faces)[1]
    order = np.argsort(of_side, kind="stable")
    shared = np.flatnonzero(np.diff(of_side[order]) == 0)
    return order[shared], order[shared + 1]


def _oriented(name: str, faces: Indices) -> tuple[Indices, Any]:
    """Make neighbours agree, and tell which faces were turned for it."""
    own, other = _shared_sides(faces)
    clash = faces.ravel()[own] == faces.ravel()[other]
    # Each face has two sheets. Those that are linked across edges make one side of a piece.
    first, second = 2 * (own // 3), 2 * (other // 3) + clash
    sheets = _components(2 * len(faces), np.r_[first, first ^ 1], np.r_[second, second ^ 1])
    front, back = sheets.reshape(-1, 2).T
    if np.any(front == back):
        vertex = faces[np.argmax(front == back), 0]
        raise ValueError(f"{name} cannot be oriented: the piece with vertex {vertex} has one side")
    return np.where((front > back)[:, None], faces[:, ::-1], faces), front > back


def _refuse_pinches(name: str, faces: Indices) -> None:
    own, other = _shared_sides(faces)
    own_end, other_end = (side - side % 3 + (side + 1) % 3 for side in (own, other))
    fans = _components(faces.size, np.r_[own, own_end], np.r_[other_end, other])
    counts = np.bincount(faces.ravel()[np.unique(fans, return_index=True)[1]])
    if counts.max() > 1:
        vertex = np.argmax(counts > 1)
        raise ValueError(
            f"{name} is not a manifold: {counts[vertex]} separate fans of faces meet at vertex "
            f"{vertex} (counting from 0)"
        )


def _main_piece(name: str, mesh: Surface) -> Any:
    piece = _components(len(mesh.points), *directed_sides(mesh.faces))[mesh.faces[:, 0]]
    areas = np.bincount(piece, mesh.areas)
    if not areas.sum() > 1e-12:
        raise ValueError(f"{name} has no area: its vertices lie on a line")
    if areas.max() < (1 - MOST_LOOSE_PIECES) * areas.sum():
        raise ValueError(
            f"{name} falls into {len(np.unique(piece))} pieces, the largest with "
            f"{areas.max() / areas.sum():.0%} of the area: match them one at a time"
        )
    return piece == np.argmax(areas)


def _caps(name: str, mesh: Surface) -> list[Indices]:
    caps = closing_faces(name, mesh)
    for cap in caps:
        if (share := Surface(mesh.points, cap).areas.sum() / mesh.areas.sum()) > LARGEST_HOLE:
            raise ValueError(
                f"{name} has a hole of {len(cap) + 2} edges at vertex {cap.min()} that is "
                f"{share:.0%} of its area, and only those up to {LARGEST_HOLE:.0%} are closed"
            )
    return caps
