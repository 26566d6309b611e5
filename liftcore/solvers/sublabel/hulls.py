"""Builds the convex hulls of a sampled cost, a strip at a time: see csrc/sublabel/hulls.cpp."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import load_kernels
from liftcore.solvers.labelling.relaxed_problem import CellLayout, CellProblem

ADVICE = "use fewer samples or a smaller grid"


def hull_bytes(layout: CellLayout, corners: float) -> int:
    """In float32, for this many corners in the mean hull."""
    return round(layout.rows * layout.tiles * layout.levels * (16 + 8 * layout.lanes * corners))


def corner_counts(costs: NDArray[np.float64], places: NDArray[np.float64]) -> NDArray[np.intp]:
    """Count the corners of each row's lower hull: no slope into one is as steep as one out."""
    before = np.tri(len(places), k=-1, dtype=bool)
    with np.errstate(all="ignore"):
        slopes = (costs[:, :, None] - costs[:, None]) / (places[:, None] - places)
    entering = slopes.max(2, where=before, initial=-np.inf)
    return np.asarray((entering < slopes.min(2, where=before.T, initial=np.inf)).sum(1).clip(2))


def build_hulls(
    cells: CellProblem,
    layout: CellLayout,
    real_bytes: int,
    threads: int,
    keep: Callable[[NDArray[Any]], int],
    require_memory: Callable[[int, str, str], None],
) -> NDArray[np.int64]:
    """Return Cells.hulls. `keep` stores one strip's corners, and returns their address."""
    assert cells.samples is not None
    kernels = load_kernels()
    table = np.empty((layout.rows, layout.tiles, layout.levels, 2), np.int64)
    done = taken = 0
    for excess in cells.samples.strips():
        corners, starts, counts = kernels.hulls(cells, excess, layout.lanes, real_bytes, threads)
        taken += corners.nbytes
        left = taken * (layout.rows - done) // (done + len(excess))
        require_memory(left, "the rest of the cost's convex envelopes", ADVICE)
        hulls = table[done : done + len(excess)]
        hulls[..., 0] = keep(corners) + starts * (2 * layout.lanes * real_bytes)
        hulls[..., 1] = counts
        done += len(excess)
    return table
