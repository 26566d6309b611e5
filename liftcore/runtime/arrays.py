"""Helps code in NumPy's terms to run where its arrays are: see `Device.view` and cuda/array.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Buffer, on_host
from liftcore.runtime.cuda import transforms
from liftcore.runtime.cuda.array import GpuArray
from liftcore.runtime.device import Device


def gpu_of(values: object) -> Any:
    """Return the Cuda that holds them, or None."""
    return values.device if isinstance(values, GpuArray) else None


def beside(values: NDArray[Any], constant: NDArray[Any]) -> NDArray[Any]:
    """Return a host array where `values` are. A GPU keeps its copy for as long as that lives."""
    return constant if (device := gpu_of(values)) is None else device.resident(constant)


def fft_for(values: NDArray[Any]) -> Any:
    """Return scipy.fft, or its like for a GPU."""
    from scipy import fft

    return transforms if gpu_of(values) else fft


def numbers(scalars: Sequence[Any]) -> list[float]:
    """Bring single numbers to the host, for one wait."""
    if not any(map(gpu_of, scalars)):
        return list(map(float, scalars))
    return on_host(np.stack(scalars)).tolist()


def joined_parts(device: Device, parts: Buffer, maximum_at: int = -1) -> NDArray[np.float64]:
    """Return a kernel's partial sums as (sum, part), of which one sum is a maximum.

    A GPU first joins them into a single part, with an error of a few roundings.
    """
    table = device.view(parts)
    if device.on_gpu:
        totals = table.sum(0)
        totals[maximum_at] = table[:, maximum_at].max()
        table = on_host(totals)[None]
    return np.ascontiguousarray(table.T)
