"""Builds the convex hulls of a sampled cost, a strip at a time: see csrc/sublabel/hulls.cpp."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.backends.cell_problem import CellLayout, CellProblem
from liftcore.backends.cpu import load_kernels

ADVICE = "use fewer samples or a smaller grid"


def least_hull_bytes(layout: CellLayout, real_bytes: int) -> int:
    """The number of corners depends on the costs. This is for the two ends alone."""
    return layout.rows * layout.tiles * layout.levels * (16 + 4 * layout.lanes * real_bytes)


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
