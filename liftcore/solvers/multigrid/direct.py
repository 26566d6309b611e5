"""Poisson's equation with a constant coefficient on a whole box, solved directly.

Sines, or cosines under a closed border, diagonalise every axis but the first. That leaves a
tridiagonal system for each wave, and eliminating it takes less time than one more transform.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftcore.runtime.library_threads import library_threads
from liftcore.solvers.multigrid.coarsening import Array

# With fewer waves than this, Python's loop over the first axis is slower than its transform.
FEWEST_WAVES = 1024

# A transform of a length with a larger prime factor takes longer than the cycles.
LARGEST_FACTOR = 64


def _largest_factor(number: int) -> int:
    factor = 2
    while factor * factor <= number:
        number, factor = (
            (number // factor, factor) if number % factor == 0 else (number, factor + 1)
        )
    return number


def _transformed_axes(shape: Sequence[int]) -> range:
    return range(int(len(shape) > 1 and math.prod(shape[1:]) >= FEWEST_WAVES), len(shape))


def is_quick(shape: Sequence[int], closed: bool) -> bool:
    lengths = (shape[axis] + (not closed) for axis in _transformed_axes(shape))
    return all(_largest_factor(length) <= LARGEST_FACTOR for length in lengths)


def solved(rhs: Array, stiffness: Sequence[float], closed: bool, threads: int) -> Array:
    """Under a closed border, `rhs` must add up to 0, and the answer's mean is arbitrary."""
    from scipy import fft

    axes, gains = _transformed_axes(rhs.shape), np.zeros((1,) * rhs.ndim)
    for axis in axes:
        length, opened = rhs.shape[axis], not closed
        waves = (np.arange(length) + opened).reshape(-1, *[1] * (rhs.ndim - 1 - axis))
        gains = gains + 4 * stiffness[axis] * np.sin(np.pi / 2 * waves / (length + opened)) ** 2
    forward, backward, kind = (fft.dctn, fft.idctn, 2) if closed else (fft.dstn, fft.idstn, 1)
    with library_threads(threads):
        spectrum = forward(rhs, kind, axes=axes)
        if axes.start:
            _eliminate(spectrum, gains[0] / stiffness[0], closed)
            if stiffness[0] != 1:
                spectrum /= stiffness[0]
        else:
            spectrum /= np.where(gains > 0, gains, np.inf)
        return np.asarray(backward(spectrum, kind, axes=axes, overwrite_x=True))


def _eliminate(values: Array, gains: Any, closed: bool) -> None:
    """Thomas's algorithm, in place. A pivot is 1 + `leak`, so a small leak is not lost."""
    inverses, leak = np.empty_like(values), gains + (not closed)
    for layer, inverse in enumerate(inverses):
        if closed and layer + 1 == len(values):
            inverse[...] = 1 / np.where(leak > 0, leak, np.inf)
        else:
            np.reciprocal(leak + 1, out=inverse)
        if layer:
            values[layer] += values[layer - 1]
        values[layer] *= inverse
        leak *= inverse
        leak += gains
    for layer in reversed(range(len(values) - 1)):
        values[layer] += inverses[layer] * values[layer + 1]
