"""Cuts a mesh along edges, by giving each fan of faces around a vertex a vertex of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.meshes.surface import Indices, undirected_edges


def graph_of(count: int, first: Indices, second: Indices, values: Any = None) -> Any:
    from scipy import sparse

    values = np.ones(len(first), bool) if values is None else values
    ends = first.astype(np.int32), second.astype(np.int32)
    return sparse.csr_array((values, ends), (count, count))


def components(count: int, first: Indices, second: Indices) -> Indices:
    from scipy.sparse import csgraph

    labels = csgraph.connected_components(graph_of(count, first, second), False)[1]
    return np.asarray(labels, np.intp)


def shared_sides(faces: Indices) -> tuple[Indices, Indices]:
    """Return the two sides of each edge that has just two."""
    _, of_side, counts = undirected_edges(faces)
    order = np.argsort(of_side, kind="stable")
    own, other = order[counts[of_side[order]] == 2].reshape(-1, 2).T
    return own, other


def unglued(faces: Indices, count: int, cut: Any = None) -> tuple[Indices, Indices]:
    """Return a manifold's faces, and the vertex that each vertex from `count` on is a copy of.

    Faces part at edges that have over two of them, and at the sides where `cut` is true. A fan has
    at most two ends, so no edge keeps more than two faces.
    """
    own, other = shared_sides(faces)
    if cut is not None:
        own, other = own[~cut[own]], other[~cut[own]]
    vertices = faces.ravel()
    own_end, other_end = (side - side % 3 + (side + 1) % 3 for side in (own, other))
    alike = vertices[own] == vertices[other]  # the faces do not agree on their orientation
    partners = np.r_[np.where(alike, other, other_end), np.where(alike, other_end, other)]
    fans = components(faces.size, np.r_[own, own_end], partners)
    _, first, sizes = np.unique(fans, return_index=True, return_counts=True)
    # A vertex's largest fan keeps its number.
    numbers, order = vertices[first], np.lexsort((-sizes, vertices[first]))
    copies = order[1:][np.diff(numbers[order]) == 0]
    originals = numbers[copies]
    numbers[copies] = count + np.arange(len(copies))
    return numbers[fans].reshape(-1, 3), originals
