"""Lifting on graphs beside gco-wrapper's expansion moves, and on a seam beside PyMaxflow.

Times run from the arrays to the answer.
"""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import liftcore as lc
from bench.measure import (
    announce,
    apart,
    median_seconds,
    pair_flags,
    peak_megabytes,
    print_header,
    print_row,
)

# In seconds. The peer gets five more, to build its graph.
PATIENCE = 60


class Graph(NamedTuple):
    unary: NDArray[np.int32]
    edges: NDArray[np.int32]
    weights: NDArray[np.int32]
    table: NDArray[np.int32]

    @classmethod
    def read(cls, file: Path) -> Graph:
        with np.load(file) as arrays:
            return cls(*(arrays[name] for name in cls._fields))

    def energy(self, labels: NDArray[Any]) -> int:
        paid = self.unary[np.arange(len(labels)), labels].sum(dtype=np.int64)
        return int(
            paid + (self.weights * self.table[tuple(labels[self.edges.T])]).sum(dtype=np.int64)
        )

    def solved(self, device: str, tol: float = 1e-3) -> lc.Result:
        term = lc.Pairwise(self.weights, self.table)
        return lc.Lifting(self.unary, term, edges=self.edges, device=device).solve(tol)

    def expanded(self) -> NDArray[Any]:
        import gco

        arguments = np.sort(self.edges), self.weights, self.unary, self.table
        return np.asarray(gco.cut_general_graph(*arguments, n_iter=-1, down_weight_factor=1))


def triangulated(nodes: int, labels: int = 16) -> Graph:
    """A mesh with three edges a node and noisy regions, whose nodes are numbered at random."""
    rng, side = np.random.default_rng(0), round(nodes**0.5)
    numbers = rng.permutation(side * side).astype(np.int32).reshape(side, side)
    pairs = (
        (numbers[:, :-1], numbers[:, 1:]),
        (numbers[:-1], numbers[1:]),
        (numbers[:-1, :-1], numbers[1:, 1:]),
    )
    edges = np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])
    regions = rng.integers(labels, size=(side // 20 + 1,) * 2).repeat(20, 0).repeat(20, 1)
    unary = rng.integers(30, 130, (side * side, labels), np.int32)
    unary[numbers, regions[:side, :side]] -= 30
    return Graph(
        unary, edges, rng.integers(5, 25, len(edges), np.int32), 1 - np.eye(labels, dtype=np.int32)
    )


def large_run(nodes: int, device: str | None) -> list[float]:
    """Return the energy, the seconds and the peak of the process. No device stands for the peer."""
    graph, started = triangulated(nodes), time.perf_counter()
    labels: Any = graph.expanded() if device is None else graph.solved(device).indices
    seconds, peak = time.perf_counter() - started, peak_megabytes()
    return [graph.energy(labels), seconds, peak]


def peer_run(nodes: int) -> list[float] | None:
    """Return None if the peer has not ended in time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(large_run, (nodes, None)).get(PATIENCE + 5)
        except multiprocessing.TimeoutError:
            return None


def compare_files(folder: Path, device: str) -> None:
    print_header("graph", "gco's energy", "ms", "above gco", "ms", "energy at tol=0", "gap", "ms")
    totals = np.zeros(2)
    for file in sorted(folder.glob("*.npz")):
        graph = Graph.read(file)
        theirs, usual = graph.energy(graph.expanded()), partial(graph.solved, device)
        seconds = [median_seconds(call, 5) for call in (graph.expanded, usual)]
        best = graph.solved(device, 0)
        above, totals = f"{100 * (usual().energy / theirs - 1):+.3f} %", totals + seconds
        exact = (
            f"{best.energy:,.0f}",
            f"{best.gap:.0e}" if best.gap else 0,
            f"{1e3 * best.seconds:.0f}",
        )
        print_row(
            file.stem,
            f"{theirs:,}",
            f"{1e3 * seconds[0]:.0f}",
            above,
            f"{1e3 * seconds[1]:.0f}",
            *exact,
        )
    print_row("**all**", "", f"{1e3 * totals[0]:.0f}", "", f"{1e3 * totals[1]:.0f}", "", "", "")


def compare_seam(side: int) -> None:
    """Two pictures overlap, and the cut between them is cheap where they agree."""
    import maxflow

    noise = np.random.default_rng(0).normal(size=(side, side))
    apart_by = np.rint(np.abs(300 * ndimage.gaussian_filter(noise, 3) + 5 * noise)) + 1
    weights = [apart_by[:-1] + apart_by[1:], apart_by[:, :-1] + apart_by[:, 1:]]
    cost = np.zeros((side, side, 2))
    cost[:, 0, 1] = cost[:, -1, 0] = 1e6

    def peer() -> Any:
        graph = maxflow.Graph[float]()
        nodes = graph.add_grid_nodes((side, side))
        for axis, weight in enumerate(weights):
            structure = np.zeros((3, 3))
            structure[2 - axis, 1 + axis] = 1
            graph.add_grid_edges(
                nodes, np.pad(weight, [(0, 1 - axis), (0, axis)]), structure, symmetric=True
            )
        graph.add_grid_tedges(nodes, cost[..., 1], cost[..., 0])
        return graph.maxflow()

    def ours() -> lc.Result:
        return lc.Lifting(cost, lc.Potts(weights), device="cpu").solve(0)

    assert ours().lower_bound == peer()
    print_row(f"{side}²", *(f"{median_seconds(call, 3):.3f}" for call in (ours, peer)))


def time_tiny_calls() -> None:
    """From the arrays to the answer, alone and for each problem of a batch."""
    rng, term = np.random.default_rng(0), lc.Potts(0.3)
    ring = np.stack([np.arange(10), np.roll(np.arange(10), 1)], 1)
    print_header("tiny problem", "ms a call", "ms each, in a batch of 1,000")
    for name, shape in {
        "a chain": (10, 3),
        "4x4, 3 labels": (4, 4, 3),
        "8x8, 2 labels": (8, 8, 2),
        "a ring": (10, 3),
    }.items():
        costs = rng.random((1000, *shape))
        alone = partial(lc.Lifting, costs[0], term)
        together = partial(lc.Lifting, costs, lc.Potts([0] + [0.3] * (len(shape) - 1)))
        if name == "a ring":
            rings = (ring + 10 * np.arange(1000)[:, None, None]).reshape(-1, 2)
            alone = partial(alone, edges=ring)
            together = partial(lc.Lifting, costs.reshape(-1, 3), term, edges=rings)
        print_row(
            name,
            f"{1e3 * _solving_seconds(alone, 500):.2f}",
            f"{_solving_seconds(together, 5):.3f}",
        )


def _solving_seconds(build: Callable[[], lc.Lifting], repeats: int) -> float:
    return median_seconds(lambda: build().solve(), repeats)


def main() -> None:
    arguments = pair_flags(__doc__).parse_args()
    announce(device := arguments.device)
    if arguments.data:
        compare_files(arguments.data / "graphs", device)
    time_tiny_calls()
    print_header("seam", "seconds", "PyMaxflow")
    for side in 200, 600:
        compare_seam(side)
    print_header("nodes", "energy over gco's", "seconds", "gco", "peak MB", "gco")
    for nodes in 200_000, 2_000_000:
        ours, theirs = apart(large_run, nodes, device), peer_run(nodes)
        if theirs is None:
            print_row(f"{nodes:,}", "", f"{ours[1]:.3g}", f"over {PATIENCE}", round(ours[2]), "")
            continue
        figures = f"{ours[1]:.3g}", f"{theirs[1]:.3g}", round(ours[2]), round(theirs[2])
        print_row(f"{nodes:,}", f"{100 * (ours[0] / theirs[0] - 1):+.2f} %", *figures)


if __name__ == "__main__":
    main()
