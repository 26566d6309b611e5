"""Exact anisotropic optima (weight 1) from max-flow on Ishikawa's graph."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bench.problems import INTEGER_SCALE

UNCUTTABLE = 2**28


def _capacities(cost: NDArray[np.float32]) -> NDArray[np.int32]:
    return np.rint(cost * INTEGER_SCALE).astype(np.int32)


def thinhpf_optimum(cost: NDArray[np.float32]) -> float:
    """Hochbaum's pseudoflow. Edges go in one image row at a time, to spare its memory."""
    import thinhpf

    height, width, labels = cost.shape
    levels = labels - 1
    source, sink = 0, 1
    neighbours = height * (width - 1) + (height - 1) * width
    nodes = height * width * levels + 2
    graph = thinhpf.hpf(nodes, 2 * height * width * levels + 2 * neighbours * levels)
    graph.add_node(nodes)
    graph.set_source(source)
    graph.set_sink(sink)

    def connect(*edges: NDArray[np.int32] | int) -> None:
        tails, heads, capacity = (np.ravel(a).astype(np.int32) for a in np.broadcast_arrays(*edges))
        graph.add_edges(tails.view(np.uint32), heads.view(np.uint32), capacity)

    for y in range(height):
        row = 2 + (y * width * levels + np.arange(width * levels, dtype=np.int32)).reshape(
            width, -1
        )
        capacity = _capacities(cost[y])
        connect(source, row[:, 0], capacity[:, 0])
        connect(row[:, -1], sink, capacity[:, -1])
        connect(row[:, :-1], row[:, 1:], capacity[:, 1:-1])
        connect(row[:, 1:], row[:, :-1], UNCUTTABLE)
        for first, second in [(row[:-1], row[1:])] + ([(row - row.size, row)] if y else []):
            connect(first, second, INTEGER_SCALE)
            connect(second, first, INTEGER_SCALE)
    graph.mincut()
    return float(graph.compute_maxflow()) / INTEGER_SCALE


def pymaxflow_optimum(cost: NDArray[np.float32]) -> float:
    """Boykov and Kolmogorov's augmenting paths."""
    import maxflow

    height, width, labels = cost.shape
    capacity = _capacities(cost)
    nodes = height * width * (labels - 1)
    graph = maxflow.Graph[int](nodes, 3 * nodes)
    ids = graph.add_grid_nodes((height, width, labels - 1))
    spatial = np.zeros((3, 3, 3))
    spatial[2, 1, 1] = spatial[1, 2, 1] = 1
    graph.add_grid_edges(ids, INTEGER_SCALE, spatial, symmetric=True)
    for y in range(height):
        lower, upper = ids[y, :, :-1].ravel(), ids[y, :, 1:].ravel()
        graph.add_edges(lower, upper, capacity[y, :, 1:-1].ravel(), np.full(lower.size, UNCUTTABLE))
    graph.add_grid_tedges(ids[..., 0], capacity[..., 0], 0)
    graph.add_grid_tedges(ids[..., -1], 0, capacity[..., -1])
    return float(graph.maxflow()) / INTEGER_SCALE
