"""Direct correlation with a small kernel, and sparse matrices along an axis: see csrc/operators."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import struct_type
from liftcore.runtime.arrays import gpu_of
from liftcore.runtime.cpu import Cpu

GPU_UNIT = "operators/operators"
Filter = struct_type(f"{GPU_UNIT}.cu", "Filter")
SparseMatrix = struct_type(f"{GPU_UNIT}.cu", "SparseMatrix")


def corner(values: NDArray[Any], lengths: Iterable[int]) -> NDArray[Any]:
    """View the first part of the last axes."""
    index: Any = (..., *map(slice, lengths))
    return values[index]


def correlated(values: Any, taps: NDArray[np.float64], flipped: bool) -> NDArray[Any]:
    """Return the part that needs no padding, along the last axes."""
    from scipy import fft

    grid = values.shape[-taps.ndim :]
    count = values.size - int(np.ravel_multi_index(np.subtract(taps.shape, 1), grid))
    if gpu := gpu_of(values):
        out, (_, height, width) = values.new(values.shape, values.dtype), (1, 1, *grid)[-3:]
        struct = Filter(
            taps=gpu.resident_buffer(taps),
            shape=(1, 1, *taps.shape)[-3:],
            flipped=flipped,
            stride=(height * width, width, 1),
        )
        arguments = struct, values.buffer(), out.buffer(), count, out.itemsize
        gpu.kernels(GPU_UNIT).launch("correlate", *arguments, threads=count)
    else:
        values, taps = np.ascontiguousarray(values), np.flip(taps) if flipped else taps
        out, places = np.empty_like(values), np.nonzero(taps)
        offsets = np.ravel_multi_index(places, grid).astype(np.int64)
        listed = offsets, taps[places].astype(values.dtype), len(offsets)
        kernels = Cpu(fft.get_workers()).kernels("operators/filter")
        kernels.launch("filter_flat", values, out, count, *listed, out.itemsize)
    return corner(out, np.subtract(grid, taps.shape) + 1)


class LineMatrix:
    """Acts on one axis of a real array on a GPU. Result i is ``weights[i] @ line[sources[i]]``."""

    def __init__(self, sources: NDArray[Any], weights: Any, length: int) -> None:
        from scipy import sparse

        sources, weights, rows = np.broadcast_arrays(sources, weights, np.c_[: len(sources)])
        entries = weights.ravel().astype(float), (rows.ravel(), sources.ravel())
        matrix = sparse.csr_array(entries, (len(sources), length))
        self._ways = [
            (m.shape, m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data)
            for m in (matrix, matrix.T.tocsr())
        ]

    def along(self, values: Any, axis: int, transposed: bool = False) -> NDArray[Any]:
        gpu, ((rows, columns), *arrays) = gpu_of(values), self._ways[transposed]
        first, column, weight = map(gpu.resident_buffer, arrays)
        struct = SparseMatrix(first=first, column=column, weight=weight, rows=rows, columns=columns)
        after = values.shape[axis:][1:]
        out = values.new((*values.shape[:axis], rows, *after), values.dtype)
        arguments = struct, values.buffer(), out.buffer(), out.size, math.prod(after), out.itemsize
        gpu.kernels(GPU_UNIT).launch("multiply_along", *arguments, threads=out.size)
        return out
