"""The stereo kernels on the CPU. Pictures are float32 arrays (3, height, width)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import aligned_zeros, load_kernels

Planes = NDArray[np.float32]


class MatchingCost:
    """One view's cost volume."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def fill(self, left: Planes, right: Planes, search: range) -> NDArray[np.float32]:
        """Return the volume (height, width, disparity)."""
        cells = aligned_zeros(left[0].size * len(search), np.float32)
        self._volume = cells.reshape(*left.shape[1:], -1)
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        load_kernels().stereo_cost(left, right, search.start, self._volume, self._threads)
        return self._volume

    def around(self, index: NDArray[np.int32]) -> NDArray[np.float32]:
        """Return three maps: the costs below, at and above each pixel's label, within the range."""
        count = self._volume.shape[2]
        first_cell = np.arange(0, self._volume.size, count).reshape(index.shape)
        return self._volume.take(
            [first_cell + (index + by).clip(0, count - 1) for by in (-1, 0, 1)]
        )

    def close(self) -> None:
        self._volume = np.empty((0, 0, 0), np.float32)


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
