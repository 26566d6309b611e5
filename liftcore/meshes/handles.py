"""Finds the narrowest place of a handle, such as a scan has where two limbs touch.

That is the shortest loop which does not split the surface. Loops are told by a tree and a cotree:
see Erickson and Whittlesey, "Greedy Optimal Homotopy and Homology Generators" (2005).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from liftcore.meshes.cutting import graph_of, shared_sides
from liftcore.meshes.surface import Indices, Surface, undirected_edges

# Loops are sought from so many vertices, and then from some of the best loop's own.
ROOTS, ROOTS_ON_LOOP = 60, 6


def _signatures(surface: Surface, edges: Indices) -> Any:
    """Return bits for each edge, whose exclusive or along a loop is 0 if it splits the surface."""
    from scipy.sparse import csgraph

    def tree(count: int, ends: Indices, usable: Any) -> tuple[Indices, Any]:
        graph = graph_of(count, *ends[usable].T)
        parents = csgraph.breadth_first_order(graph, 0, directed=False)[1]
        return parents, usable & (parents[ends] == ends[:, ::-1]).any(1)

    across = np.stack(shared_sides(surface.faces), 1) // 3
    in_tree = tree(len(surface.points), edges, np.ones(len(edges), bool))[1]
    parents, in_cotree = tree(len(surface.faces), across, ~in_tree)
    upwards, (a, b) = np.zeros(len(parents), np.intp), across[in_cotree].T
    upwards[np.where(parents[a] == b, a, b)] = np.flatnonzero(in_cotree)
    bits, rng = np.zeros(len(edges), np.int64), np.random.default_rng(0)
    for edge in np.flatnonzero(~in_tree & ~in_cotree):
        bits[edge] = own = rng.integers(1, 2**62)
        for start in across[edge]:
            path = [start]
            while path[-1]:
                path.append(parents[path[-1]])
            bits[upwards[path[:-1]]] ^= own
    return bits


class _Loops:
    def __init__(self, surface: Surface, longest: float) -> None:
        edges, self._longest = undirected_edges(surface.faces)[0], longest
        self._edges, self._bits = edges, _signatures(surface, edges)
        self._lengths = np.linalg.norm(np.subtract(*surface.points[edges.T]), axis=1) + 1e-12
        self._graph = graph_of(len(surface.points), edges[:, 0], edges[:, 1], self._lengths)
        self._keys = edges[:, 0] * len(surface.points) + edges[:, 1]
        self.crossed = np.unique(edges[self._bits != 0, 0])  # every such loop passes one of these

    def _between(self, first: Indices, second: Indices) -> Indices:
        keys = np.minimum(first, second) * self._graph.shape[0] + np.maximum(first, second)
        return np.asarray(np.searchsorted(self._keys, keys))

    def near(self, root: int) -> tuple[float, list[int]]:
        """Return the length and the edges of the loop that a shortest round trip goes around."""
        from scipy.sparse import csgraph

        distances, parents = csgraph.dijkstra(self._graph, False, root, True, limit=self._longest)
        reached, above = np.flatnonzero(parents >= 0), np.arange(len(parents))
        above[reached] = parents[reached]
        upwards, bits = np.zeros_like(above), np.zeros(len(above), np.int64)
        upwards[reached] = self._between(reached, above[reached])
        bits[reached] = self._bits[upwards[reached]]
        while np.any(above[reached] != root):
            bits, above = bits ^ bits[above], above[above]
        a, b = self._edges.T
        trips = distances[a] + distances[b] + self._lengths
        trips[bits[a] ^ bits[b] == self._bits] = np.inf
        if trips[last := int(trips.argmin())] == np.inf:
            return math.inf, []
        loop = {last}
        for end in self._edges[last]:
            path = [end]
            while path[-1] != root:
                path.append(parents[path[-1]])
            loop ^= set(upwards[path[:-1]].tolist())
        return float(self._lengths[list(loop)].sum()), sorted(loop)

    def vertices(self, loop: list[int]) -> Indices:
        return np.unique(self._edges[loop])


def shortest_loop(surface: Surface, longest: float) -> list[int]:
    """Return its edges as `undirected_edges` numbers them, or none if it is over `longest`."""
    loops = _Loops(surface, longest)

    def best_of(roots: Indices, count: int) -> tuple[float, list[int]]:
        some = roots[:: math.ceil(len(roots) / count) or 1]
        return min(map(loops.near, some), default=(math.inf, []))

    length, loop = best_of(loops.crossed, ROOTS)
    while (better := best_of(loops.vertices(loop), ROOTS_ON_LOOP))[0] < length:
        length, loop = better
    return loop if length <= longest else []
