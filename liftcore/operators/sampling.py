"""Operators that keep a part of an image: some pixels, or a coarser grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.operators.base import Array, Operator, Shape, grid_shape
from liftcore.runtime.arrays import fft_for

METHODS = ("average", "dct")


def sampling_mask(name: str, mask: object) -> Array:
    known = checks.finite_array(name, mask) != 0
    if not (1 <= known.ndim <= 3 and known.any()):
        raise ValueError(
            f"{name} must have one to three axes and a true value, got shape {known.shape}"
        )
    return np.asarray(known)


class Identity(Operator):
    _row_gain = 1.0

    def __init__(self, shape: Shape) -> None:
        self.shape = self.data_shape = shape

    def _forward(self, image: Array) -> Array:
        return image.copy()

    _adjoint = _first_guess = _forward  # type: ignore[assignment]


class Mask(Operator):
    """Keeps some pixels, and sets the others to 0.

    Parameters
    ----------
    known
        True for the pixels to keep. It has the image's shape.

    Examples
    --------
    >>> lc.operators.Mask([True, False, True]).forward([1, 2, 3])
    array([1., 0., 3.])
    """

    def __init__(self, known: ArrayLike) -> None:
        self._known = self._measured = sampling_mask("known", known)
        self.shape = self.data_shape = self._known.shape

    def _forward(self, image: Array) -> Array:
        return np.where(self._known, image, 0)

    _adjoint = _forward  # type: ignore[assignment]


class Downsampling(Operator):
    """Shrinks images by a whole factor. A constant image keeps its value.

    Parameters
    ----------
    shape
        That of the large image.
    factor
        One whole number, or one for each axis.
    method
        "average" takes the mean of each block, as a sensor does. "dct" keeps the lowest cosines, as
        an ideal low-pass filter does.

    Examples
    --------
    >>> lc.operators.Downsampling((4,), 2).forward([1, 3, 5, 7])
    array([2., 6.])
    """

    def __init__(self, shape: Shape, factor: int | Sequence[int], method: str = "average") -> None:
        checks.choice("method", method, METHODS)
        self.shape, self._method = grid_shape(shape), method
        self._factors = whole_factors(factor, len(self.shape))
        if np.any(np.mod(self.shape, self._factors)):
            raise ValueError(f"factor must divide the shape {self.shape}, got {factor}")
        self.data_shape = tuple(n // f for n, f in zip(self.shape, self._factors, strict=True))
        self._row_gain = self._share = 1 / math.prod(self._factors)

    def _forward(self, image: Array) -> Array:
        if self._method == "dct":
            return self._in_cosines(image, self.data_shape)
        for axis, factor in zip(self._axes, self._factors, strict=True):
            along = np.moveaxis(image, axis, 0)
            image = np.moveaxis(sum(along[i::factor] for i in range(factor)), 0, axis)  # type: ignore[arg-type]
        return image * self._share

    def _adjoint(self, data: Array) -> Array:
        if self._method == "dct":
            return self._in_cosines(data, self.shape)
        data = data * self._share
        for axis, factor in zip(self._axes[::-1], self._factors[::-1], strict=True):
            data = data.repeat(factor, axis)
        return data

    def _in_cosines(self, values: Array, shape: Shape) -> Array:
        """One axis at a time, so that the others are transformed at their shorter length."""
        fft, pairs = fft_for(values), list(zip(self._axes, shape, strict=True))
        for axis, length in pairs if shape == self.shape else pairs[::-1]:
            values = fft.idct(
                fft.dct(values, axis=axis, norm="ortho"), n=length, axis=axis, norm="ortho"
            )
        return values * math.sqrt(self._share)

    def _first_guess(self, data: Array) -> Array:
        return self._in_cosines(data, self.shape) / self._share


def whole_factors(factor: object, axes: int) -> list[int]:
    factor = checks.listed(factor)
    factors = factor if isinstance(factor, list | tuple) else [factor] * axes
    if len(factors) != axes:
        raise ValueError(f"factor must be a number, or one for each of {axes} axes, got {factor}")
    return [checks.integer("factor", each, least=1) for each in factors]
