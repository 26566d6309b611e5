"""The stereo kernels on the CPU. Pictures are float32 arrays (3, height, width)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.backends.cpu import aligned_zeros, load_kernels

Planes = NDArray[np.float32]


def matching_cost(left: Planes, right: Planes, search: range, threads: int) -> NDArray[np.float32]:
    """Return the cost volume (height, width, disparity)."""
    cost = aligned_zeros(left[0].size * len(search), np.float32).reshape(*left.shape[1:], -1)
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    load_kernels().stereo_cost(left, right, search.start, cost, threads)
    return cost


def refine(
    left: Planes,
    search: range,
    disparity: NDArray[np.float64],
    trusted: NDArray[np.bool_],
    right_disparity: NDArray[np.int32],
    threads: int,
) -> NDArray[np.float64]:
    """Return a dense map, with new values where `disparity` is not trusted."""
    refined = disparity.astype(np.float32, order="C")
    load_kernels().stereo_refine(
        np.ascontiguousarray(left),
        search.start,
        len(search),
        trusted.astype(np.uint8, order="C"),
        np.ascontiguousarray(right_disparity),
        refined,
        threads,
    )
    return refined.astype(np.float64).clip(search[0], search[-1])
