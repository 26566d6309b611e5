"""Turns a mesh as a user has it into one closed surface that faces outwards, or says why not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from liftcore.core import checks
from liftcore.meshes.cutting import components, shared_sides, unglued
from liftcore.meshes.handles import shortest_loop
from liftcore.meshes.holes import closing_faces
from liftcore.meshes.surface import Indices, Points, Surface, directed_sides, undirected_edges

# Open edges that end this close, as a share of the mesh's extent, are a seam.
SEAM_WIDTH = 1e-7

# Shares of the area. Beyond them, a repair would make up another shape.
LARGEST_HOLE, MOST_LOOSE_PIECES = 0.15, 0.1

# A share of the area. A hole this large may be the cut through a body of which half is missing.
WIDE_HOLE = 0.03

# The girths of handles on a surface of area 1, where a person's wrist has about 0.13. One up to the
# first is always cut, and one up to the second if the other mesh has fewer.
SPURIOUS_GIRTH, LARGEST_GIRTH = 0.1, 0.45


class Mended(NamedTuple):
    surface: Surface  # of area 1
    numbers: Indices  # the user's number of each of its vertices
    places: Indices  # its vertex for each of the user's: the nearest, for those that it leaves out
    notices: list[str]
    # For each face's corners, the user's as 3 * triangle + corner; -1 where a hole was closed.
    corners: Any = None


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
    welded = _welded(points, given.faces[_distinct(name, given.faces)])
    distinct = _distinct(name, welded[given.faces])
    faces, copied = unglued(welded[given.faces[distinct]], len(points))
    if len(copied):
        count = len(np.unique(copied))
        notices.append(f"{name} is not a manifold: parted its faces at {count} of its vertices")
    users = np.r_[np.arange(len(points)), copied]
    points = points[users]
    main = _main_piece(name, Surface(points, faces))
    if not main.all():
        notices.append(f"{name} has {np.sum(~main)} faces in loose pieces, which follow the rest")
    faces, turned = _oriented(name, faces[main], users)
    caps, widest = _caps(name, Surface(points, faces), users)
    if caps:
        notices.append(f"{name} is open: closed {len(caps)} hole{'s' * (len(caps) > 1)}")
    if widest >= WIDE_HOLE:
        notices[-1] += (
            f". The largest is {widest:.0%} of its area, so it may be only a part of the other "
            "shape. The match is wrong then: cut both shapes alike"
        )
    faces = np.concatenate([faces, *caps])
    if np.sum(Surface(points, faces).normals * points[faces[:, 0]]) < 0:
        faces, turned = faces[:, ::-1], ~turned
    if turned.any():
        notices.append(f"{name} has {turned.sum()} of {len(turned)} faces inside out: turned them")
    corners = np.full(faces.shape, -1)
    corners[: len(turned)] = 3 * distinct[main, None] + np.where(
        turned[:, None], [2, 1, 0], [0, 1, 2]
    )

    used = np.unique(faces)
    places = np.full(len(points), -1)
    places[used] = np.arange(len(used))
    surface, places = Surface(points[used], places[faces]), places[welded]
    if np.any(left_out := places < 0):
        places[left_out] = cKDTree(surface.points).query(points[: len(places)][left_out])[1]
    return Mended(surface.of_unit_area(), users[used], places, notices, corners)


def mended_pair(source: Any, target: Any) -> tuple[Mended, Mended]:
    given = {"source": mended("source", source), "target": mended("target", target)}
    pair = {name: _with_cut_handles(name, mesh, 0, SPURIOUS_GIRTH) for name, mesh in given.items()}
    fewest = min(mesh.surface.genus for mesh in pair.values())
    for name, mesh in pair.items():
        pair[name] = mesh = _with_cut_handles(name, mesh, fewest, LARGEST_GIRTH)
        if count := given[name].surface.genus - mesh.surface.genus:
            mesh.notices.append(f"{name} has handles: cut {count} at the narrowest place")
    own, other = (mesh.surface.genus for mesh in pair.values())
    if own != other:
        raise ValueError(
            f"source has genus {own} and target has genus {other}: a continuous matching needs "
            "the same number of handles, and these are too thick to be cut"
        )
    return pair["source"], pair["target"]


def _with_cut_handles(name: str, mesh: Mended, genus: int, girth: float) -> Mended:
    while (surface := mesh.surface).genus > genus and (loop := shortest_loop(surface, girth)):
        cut = np.isin(undirected_edges(surface.faces)[1], loop)
        faces, copied = unglued(surface.faces, len(surface.points), cut)
        vertices = np.r_[np.arange(len(surface.points)), copied]
        opened = Surface(surface.points[vertices], faces)
        caps = np.concatenate(closing_faces(name, opened))
        mesh = mesh._replace(
            surface=Surface(opened.points, np.r_[faces, caps]).of_unit_area(),
            numbers=mesh.numbers[vertices],
            corners=np.r_[mesh.corners, np.full(caps.shape, -1)],
        )
    return mesh


def _in_unit_box(mesh: Surface) -> Points:
    used = mesh.points[np.unique(mesh.faces)]
    low, high = used.min(0) / 2, used.max(0) / 2
    with np.errstate(over="ignore"):
        points = (mesh.points / 2 - (low + high) / 2) / (float(np.max(high - low)) or 1)
    return np.asarray(points.clip(-1e100, 1e100))


def _distinct(name: str, faces: Indices) -> Indices:
    """Return the numbers of the faces that repeat neither a vertex nor another face."""
    proper = np.flatnonzero(np.all(faces != np.roll(faces, 1, 1), 1))
    kept = proper[np.sort(np.unique(np.sort(faces[proper], 1), axis=0, return_index=True)[1])]
    if len(kept) < 4:
        raise ValueError(f"{name} has {len(kept)} distinct faces, and a closed surface needs 4")
    return np.asarray(kept)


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
        groups = components(len(cells), *touching.T)[cell_of.ravel()]
        welded[on_rim] = on_rim[np.unique(groups, return_index=True)[1]][groups]
    return welded


def _oriented(name: str, faces: Indices, users: Indices) -> tuple[Indices, Any]:
    """Make neighbours agree, and tell which faces were turned for it."""
    own, other = shared_sides(faces)
    clash = faces.ravel()[own] == faces.ravel()[other]
    # Each face has two sheets. Those that are linked across edges make one side of a piece.
    first, second = 2 * (own // 3), 2 * (other // 3) + clash
    sheets = components(2 * len(faces), np.r_[first, first ^ 1], np.r_[second, second ^ 1])
    front, back = sheets.reshape(-1, 2).T
    if np.any(front == back):
        vertex = users[faces[np.argmax(front == back), 0]]
        raise ValueError(f"{name} cannot be oriented: the piece with vertex {vertex} has one side")
    return np.where((front > back)[:, None], faces[:, ::-1], faces), front > back


def _main_piece(name: str, mesh: Surface) -> Any:
    piece = components(len(mesh.points), *directed_sides(mesh.faces))[mesh.faces[:, 0]]
    areas = np.bincount(piece, mesh.areas)
    if not areas.sum() > 1e-12:
        raise ValueError(f"{name} has no area: its vertices lie on a line")
    if areas.max() < (1 - MOST_LOOSE_PIECES) * areas.sum():
        raise ValueError(
            f"{name} falls into {len(np.unique(piece))} pieces, the largest with "
            f"{areas.max() / areas.sum():.0%} of the area: match them one at a time"
        )
    return piece == np.argmax(areas)


def _caps(name: str, mesh: Surface, users: Indices) -> tuple[list[Indices], float]:
    """Return the faces that close each hole, and the largest hole's share of the area."""
    caps = closing_faces(name, mesh)
    shares = [Surface(mesh.points, cap).areas.sum() / mesh.areas.sum() for cap in caps]
    for cap, share in zip(caps, shares, strict=True):
        if share > LARGEST_HOLE:
            raise ValueError(
                f"{name} has a hole of {len(cap) + 2} edges at vertex {users[cap].min()} that "
                f"is {share:.0%} of its area, and only those up to {LARGEST_HOLE:.0%} are closed"
            )
    return caps, max(shares, default=0.0)
