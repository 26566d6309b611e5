"""Potts and truncated terms beside the move-making graph cuts of gco-wrapper.

The problems are those of Szeliski and others, "A Comparative Study of Energy Minimization Methods
for Markov Random Fields with Smoothness-Based Priors" (2008), with simpler stereo costs. The peer
expands, or swaps where the term is no metric, until no move gains. Times run from the cost volume
to the answer.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import liftcore as lc
from bench.measure import announce, median_seconds, pair_flags, print_header, print_row
from bench.problems import load_pair

TOLERANCE = 2e-3


class Problem(NamedTuple):
    cost: NDArray[np.uint16]
    regularizer: Any
    table: NDArray[np.int32]  # the same term, for the peer
    moves: str


def _distances(labels: int) -> NDArray[np.int32]:
    return np.abs(np.subtract.outer(*[np.arange(labels, dtype=np.int32)] * 2))


def _stereo(data: Path, name: str, labels: int, most: int, weight: int, limit: int) -> Problem:
    pair = load_pair(name, data)
    left, right, columns = pair.left.astype(int), pair.right, np.arange(pair.left.shape[1])
    costs = [np.abs(left - right[:, (columns - d).clip(0)]).sum(-1) for d in range(labels)]
    term = lc.Potts(weight) if limit == 1 else lc.TruncatedLinear(weight, limit)
    table = weight * np.minimum(_distances(labels), limit)
    return Problem(np.stack(costs, -1).clip(0, most).astype(np.uint16), term, table, "expansion")


def _restoration(data: Path, name: str, weight: int, most: int) -> Problem:
    image, mask = (
        np.array(Image.open(data / "mrf" / f"{name}-{s}.png")) for s in ("input", "mask")
    )
    cost = (image[..., None] - np.arange(256)) ** 2 * (mask > 0)[..., None]
    table = weight * np.minimum(_distances(256) ** 2, most)
    return Problem(
        cost.astype(np.uint16), lc.TruncatedQuadratic(2 * weight, most**0.5), table, "swap"
    )


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "tsukuba": lambda data: _stereo(data, "tsukuba", 16, 255, weight=20, limit=2),
    "venus": lambda data: _stereo(data, "venus", 20, 255, weight=20, limit=4),
    "teddy": lambda data: _stereo(data, "teddy", 60, 48, weight=10, limit=1),
    "penguin": lambda data: _restoration(data, "penguin", weight=25, most=200),
    "house": lambda data: _restoration(data, "house", weight=5, most=255**2),
}


def energy_of(problem: Problem, labels: NDArray[Any]) -> int:
    paid = np.take_along_axis(problem.cost, labels[..., None], -1).sum(dtype=np.int64)
    across, down = (
        problem.table[labels[:, :-1], labels[:, 1:]],
        problem.table[labels[:-1], labels[1:]],
    )
    return int(paid + across.sum(dtype=np.int64) + down.sum(dtype=np.int64))


def graph_cuts(problem: Problem, cycles: int = -1) -> tuple[int, float]:
    """Return the peer's energy and its seconds. By default it runs until no move gains."""
    import gco

    started, cost = time.perf_counter(), problem.cost.astype(np.int32)
    labels = gco.cut_grid_graph_simple(cost, problem.table, n_iter=cycles, algorithm=problem.moves)
    seconds = time.perf_counter() - started
    return energy_of(problem, labels.reshape(cost.shape[:-1])), seconds


def compare(name: str, problem: Problem, device: str) -> None:
    peer_energy, peer_seconds = graph_cuts(problem)
    results: list[lc.Result] = []

    def solve() -> None:
        results[:] = [lc.Lifting(problem.cost, problem.regularizer, device=device).solve(TOLERANCE)]

    # A virtual machine that has used one core for a while is slow on two, for half a second.
    repeats = max(round(3 / median_seconds(solve, 1)), 5)
    seconds, result = median_seconds(solve, repeats), results[-1]
    assert result.lower_bound is not None and result.lower_bound <= peer_energy
    print_row(
        name,
        f"{peer_energy:,}",
        f"{peer_seconds:.3g}",
        f"{energy_of(problem, result.solution.astype(int)):,}",
        f"{result.lower_bound:,.0f}",
        f"{result.gap:.1e}",
        result.iterations,
        f"{seconds:.3g}",
        f"{peer_seconds / seconds:.0f}",
    )


def main() -> None:
    parser = pair_flags(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("--data is needed")
    announce(arguments.device)
    ours = "energy", "bound", "gap", "iterations", "seconds", "times faster"
    print_header("problem", "gco's energy", "gco's seconds", *ours)
    for name in arguments.problems:
        compare(name, PROBLEMS[name](arguments.data), arguments.device)


if __name__ == "__main__":
    main()
