"""Which nodes of a graph are neighbours: adjacency lists, or a stencil of offsets on a grid."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.device import Device

Numbers = NDArray[np.int32]

# Nodes and the ends of edges are numbered in 32 bits.
MOST_NUMBERS = 2**30

# A sweep carries news across this many colours. More would mean more launches on a GPU.
PERIOD = 16

# A graph with this many edges is cut into two parts for the threads, and one with four times as
# many into four. Parts do not follow the number of threads, so that the result does not.
FEWEST_SHARED_EDGES, MOST_PARTS = 8000, 32


def part_count(edges: int) -> int:
    """Each border between parts slows the messages a little, so they grow with the edges' root."""
    return min(2 * math.isqrt(edges // FEWEST_SHARED_EDGES) or 1, MOST_PARTS)


def directions(axes: int, connectivity: int) -> list[tuple[int, ...]]:
    """Return the offsets to a pixel's later neighbours: along the axes, and then the diagonals."""
    later = [each for each in itertools.product((1, 0, -1), repeat=axes) if each > (0,) * axes]
    later.sort(key=np.count_nonzero)
    return [each for each in later if np.count_nonzero(each) <= connectivity]


class Stencil(NamedTuple):
    """An edge's number is that of its first pixel times the directions, plus its direction."""

    grid: tuple[int, ...]
    offsets: list[tuple[int, ...]]
    period: int

    @property
    def edges(self) -> int:
        return math.prod(self.grid) * len(self.offsets)

    @property
    def order(self) -> None:
        """Pixels keep their numbers."""

    @property
    def phases(self) -> tuple[None, int, int]:
        return None, 0, 0

    def fields(self) -> dict[str, Any]:
        """Return those of Graph in csrc/labelling/graph.hpp."""
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        rows = [(*(*each[::-1], 0, 0)[:3], int(np.dot(each, strides))) for each in self.offsets]
        return {
            "axes": len(self.grid),
            "directions": len(rows),
            "shape": (*self.grid[::-1], 1, 1)[:3],
            "offsets": np.array(rows, np.int32),
            "period": self.period,
        }

    def ends(self, offset: tuple[int, ...]) -> tuple[tuple[slice, ...], ...]:
        """Return where the edges of a direction have their first pixels, and their second."""
        return tuple(
            tuple(
                slice(max(-sign * by, 0), n - max(sign * by, 0))
                for by, n in zip(offset, self.grid, strict=True)
            )
            for sign in (1, -1)
        )

    def exists(self, mask: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
        """Tell for each pixel and direction whether that edge is there."""
        found = np.zeros((*self.grid, len(self.offsets)), bool)
        for direction, offset in enumerate(self.offsets):
            first, second = self.ends(offset)
            found[..., direction][first] = True if mask is None else mask[first] & mask[second]
        return found


class Lists(NamedTuple):
    """The nodes are numbered anew: see csrc/labelling/graph_order.cpp."""

    order: Numbers  # each node's number for the user
    starts: NDArray[np.int64]  # each phase's first node, and the end
    parts: int  # the first phases, which run at once
    arrays: dict[str, Numbers]
    source: Numbers  # twice each edge's number for the user, plus 1 if it is turned round
    repeats: bool

    @classmethod
    def of(cls, ends: Numbers, nodes: int, cpu: Device, for_gpu: bool) -> Lists:
        kernels, edges = cpu.kernels("labelling/graph_order"), len(ends)
        parts = 0 if for_gpu else part_count(edges)
        order, phase = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
        kernels.launch("order_nodes", ends, edges, nodes, parts, PERIOD, order, phase)
        sizes = {"first": nodes + 1, "middle": nodes, "edge_of": 2 * edges, "other_of": 2 * edges}
        arrays = {name: np.empty(size, np.int32) for name, size in sizes.items()}
        source, repeats = np.empty(edges, np.int32), np.zeros((), bool)
        kernels.launch("list_edges", ends, edges, order, nodes, *arrays.values(), source, repeats)
        starts = phase.searchsorted(np.arange(max(int(phase[-1]) + 1, parts) + 1, dtype=np.int32))
        return cls(order, starts, parts, arrays, source, bool(repeats))

    @property
    def edges(self) -> int:
        return len(self.source)

    @property
    def phases(self) -> tuple[NDArray[np.int64], int, int]:
        """The `starts`, `phases` and `parts` of sweep_lists in csrc/lifting/graph_messages.cpp."""
        return self.starts, len(self.starts) - 1, self.parts

    def fields(self) -> dict[str, Any]:
        return {"directions": 1, "order": self.order, **self.arrays}


def list_bytes(nodes: int, edges: int) -> int:
    """Return what Lists keep."""
    return 12 * nodes + 20 * edges
