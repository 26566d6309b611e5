"""Closes holes without new vertices, so that all vertices keep a number of the user's."""

from __future__ import annotations

import heapq
import math

import numpy as np

from liftcore.meshes.surface import Indices, Surface, directed_sides, undirected_edges


def closing_faces(name: str, mesh: Surface) -> list[Indices]:
    """Return the faces for each hole of an oriented manifold."""
    edges, of_side, counts = undirected_edges(mesh.faces)
    start, end = (ends[counts[of_side] == 1].tolist() for ends in directed_sides(mesh.faces))
    following, caps = dict(zip(end, start, strict=True)), []
    taken = {(a, b) for a, b in edges[np.isin(edges, start).all(1)].tolist()}
    while following:
        loop = [next(iter(following))]
        while (vertex := following.pop(loop[-1])) != loop[0]:
            loop.append(vertex)
        caps.append(_ears(name, mesh, loop, taken))
    return caps


def _ears(name: str, mesh: Surface, loop: list[int], taken: set[tuple[int, int]]) -> Indices:
    """Cut off corners by the shortest diagonal that is not an edge yet."""
    after = dict(zip(loop, loop[1:] + loop[:1], strict=True))
    before = {vertex: previous for previous, vertex in after.items()}

    def ear(vertex: int) -> tuple[float, int, int, int]:
        a, b = before[vertex], after[vertex]
        return math.dist(mesh.points[a], mesh.points[b]), a, vertex, b

    queue, faces = sorted(map(ear, loop)), []
    while len(after) > 2:
        if not queue:
            raise ValueError(
                f"{name} has a hole at vertex {min(loop)} that is too tangled to close"
            )
        _, a, vertex, b = heapq.heappop(queue)
        diagonal = min(a, b), max(a, b)
        if after.get(a) != vertex or after[vertex] != b or (len(after) > 3 and diagonal in taken):
            continue
        faces.append((a, vertex, b))
        taken.add(diagonal)
        del after[vertex], before[vertex]
        after[a], before[b] = b, a
        heapq.heappush(queue, ear(a))
        heapq.heappush(queue, ear(b))
    return np.array(faces, np.intp)
