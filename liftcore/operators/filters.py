"""Direct correlation with a small kernel: see csrc/operators/filter.cpp."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.cpu import Cpu


def corner(values: NDArray[Any], lengths: Iterable[int]) -> NDArray[Any]:
    """View the first part of the last axes."""
    index: Any = (..., *map(slice, lengths))
    return np.asarray(values[index])


def correlated(values: NDArray[Any], taps: NDArray[np.float64], threads: int) -> NDArray[Any]:
    """Return the part that needs no padding, along the last axes."""
    values, places = np.ascontiguousarray(values), np.nonzero(taps)
    grid, out = values.shape[-taps.ndim :], np.empty_like(values)
    offsets = np.ravel_multi_index(places, grid).astype(np.int64)
    count = values.size - int(np.ravel_multi_index(np.subtract(taps.shape, 1), grid))
    weights = taps[places].astype(values.dtype)
    kernels = Cpu(threads).kernels("operators/filter")
    kernels.launch("filter_flat", values, out, count, offsets, weights, len(offsets), out.itemsize)
    return corner(out, np.subtract(grid, taps.shape) + 1)
