"""Continuous max-flow: its iterations beside plain primal-dual, and `segment` beside PyMaxflow."""

from __future__ import annotations

import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import liftcore as lc
from bench import primal_dual
from bench.measure import announce, apart, device_flags, peak_megabytes, print_header, print_row
from bench.problems import Pair, load_pair, reference_cost
from liftcore.solvers.max_flow.solver import AugmentedFlow
from liftcore.tasks.segment.means import EDGE_WEIGHTS

PRECISIONS, EVERY, MOST_ITERATIONS = (1e-3, 1e-5), 5, 30_000


def blobs(shape: tuple[int, ...], cuts: list[float], noise: float) -> NDArray[np.float32]:
    rng = np.random.default_rng(0)
    coarse = ndimage.gaussian_filter(rng.normal(size=[length // 4 for length in shape]), 2)
    classes = np.digitize(ndimage.zoom(coarse / coarse.std(), 4, order=1), cuts)
    return np.asarray(classes + rng.normal(0, noise, shape), np.float32)


def small_problems() -> Iterator[tuple[str, NDArray[np.float32]]]:
    """Like the paper's three, and scaled to a TV weight of 1."""
    for name, shape in ("volume, 4 classes", (48, 48, 48)), ("image, 4 classes", (256, 256)):
        image = blobs(shape, [-0.8, 0, 0.8], 0.5)
        yield name, (1.5 * np.abs(image[..., None] - np.arange(4))).astype(np.float32)
    pair = load_pair("reference")
    quarter = Pair(pair.left[::4, ::4], pair.right[::4, ::4], pair.truth[::4, ::4], 15)
    yield "stereo, 16 labels", reference_cost(quarter) / np.float32(5)


def flow_energies(cost: NDArray[np.float32], inner: int, device: str) -> Iterator[float]:
    solver = lc.ContinuousMaxFlow(cost, lc.TV(1), device=device, inner_iterations=inner)
    assert isinstance(solver._method, AugmentedFlow)
    while True:  # the result would also count the energies of rounded answers
        solver.solve(tol=0, max_iter=EVERY)
        yield solver._floor + solver._method.relaxed_energy


def iterations_to(goal: float, energies: Iterator[float], most: int = MOST_ITERATIONS) -> int:
    early = itertools.islice(energies, most // EVERY)
    return next((EVERY * n for n, e in enumerate(early, 1) if e < goal), most)


def compare_iterations(device: str) -> None:
    names = "primal-dual", "with its best steps", "linearised", "5 inner", "times fewer"
    print_header("problem", "precision", *names)
    for (name, cost), precision in itertools.product(small_problems(), PRECISIONS):
        optimum = lc.Lifting(cost, lc.TV(1), device=device).solve(precision / 30).lower_bound
        assert optimum is not None
        goal = optimum * (1 + precision)
        plain = tuned = iterations_to(goal, primal_dual.lifted_energies(cost, 1, EVERY))
        for ratio in 2, 4, 8:
            tuned = iterations_to(goal, primal_dual.lifted_energies(cost, ratio, EVERY), tuned)
        one, five = (iterations_to(goal, flow_energies(cost, n, device)) for n in (1, 5))
        print_row(
            name,
            f"{precision:.0e}",
            plain,
            tuned,
            one,
            five,
            f"{plain / one:.1f} ({tuned / one:.1f})",
        )


def segment_volume(file: Path, device: str) -> tuple[float, float, dict[str, Any]]:
    baseline, volume = peak_megabytes(), np.load(file)
    started = time.perf_counter()
    result = lc.segment(volume, [0, 1], device=device)
    seconds, figures = time.perf_counter() - started, vars(result) | {"solution": None}
    return seconds, peak_megabytes() - baseline, figures


def cut_volume(file: Path, spread: float) -> tuple[float, float, float]:
    """The energy of `segment`, by Boykov and Kolmogorov's algorithm."""
    import maxflow

    baseline, volume = peak_megabytes(), np.load(file)
    started = time.perf_counter()
    graph = maxflow.Graph[float](volume.size, 3 * volume.size)
    nodes = graph.add_grid_nodes(volume.shape)
    forward = maxflow.vonNeumann_structure(3, directed=True)
    graph.add_grid_edges(nodes, EDGE_WEIGHTS[2], forward, symmetric=True)
    for plane, values in zip(nodes, volume, strict=True):
        graph.add_grid_tedges(plane, (values - 1.0) ** 2 / (2 * spread), values**2 / (2 * spread))
    optimum = graph.maxflow()
    graph.get_grid_segments(nodes)
    return time.perf_counter() - started, peak_megabytes() - baseline, optimum


def compare_volumes(device: str) -> None:
    names = "seconds", "peak MB", "iterations", "PyMaxflow seconds", "peak MB"
    print_header("noise", *names, "times faster", "times smaller")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "volume.npy"
        for noise in 0.3, 0.6, 1.0:
            np.save(file, blobs((256,) * 3, [0], noise))
            seconds, size, figures = apart(segment_volume, file, device)
            peer_seconds, peer_size, optimum = apart(cut_volume, file, figures["spread"])
            slack = 1e-6 * optimum  # the two round their costs differently
            assert figures["lower_bound"] - slack <= optimum <= figures["energy"] + slack
            assert figures["gap"] <= 1e-3
            iterates = f"{seconds:.3g}", round(size), figures["iterations"], f"{peer_seconds:.3g}"
            ratios = f"{peer_seconds / seconds:.1f}", f"{peer_size / size:.1f}"
            print_row(noise, *iterates, round(peer_size), *ratios)


def main() -> None:
    device = device_flags(__doc__).parse_args().device
    announce(device)
    compare_iterations(device)
    compare_volumes(device)


if __name__ == "__main__":
    main()
