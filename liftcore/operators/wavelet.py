"""Orthogonal wavelets, from PyWavelets."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from liftcore.core import checks
from liftcore.operators.base import Array, NormalSolve, Operator, Shape, grid_shape
from liftcore.operators.filters import LineMatrix, corner
from liftcore.runtime.arrays import gpu_of


@functools.lru_cache(64)
def _level_matrix(name: str, length: int) -> LineMatrix:
    """One level of PyWavelets' periodic transform, for a GPU."""
    import pywt

    filters = np.array(pywt.Wavelet(name).filter_bank[:2])
    taps = filters.shape[1]
    sources = (np.arange(0, length, 2)[:, None] + taps // 2 - np.arange(taps)) % length
    return LineMatrix(np.tile(sources, (2, 1)), filters.repeat(length // 2, 0), length)


class Wavelet(Operator):
    """The coefficients of an orthogonal wavelet, in one array.

    The transform keeps lengths, so `adjoint` undoes it.

    Parameters
    ----------
    shape
        The image's. It is padded with zeros to a multiple of ``2**levels``, and wraps around.
    name
        The wavelet's name in PyWavelets, such as "haar" or "db4".
    levels
        How many times the image is halved.

    Examples
    --------
    >>> wavelet = lc.operators.Wavelet((8,), "haar")
    >>> np.allclose(wavelet.adjoint(wavelet.forward(np.arange(8))), np.arange(8), atol=1e-5)
    True
    """

    def __init__(self, shape: Shape, name: str = "db4", levels: int = 3) -> None:
        try:
            import pywt
        except ImportError:
            raise ImportError("wavelets need a further library: pip install PyWavelets") from None
        if (
            name not in pywt.wavelist(kind="discrete")
            or not pywt.Wavelet(name).orthogonal
            or name == "dmey"
        ):
            raise ValueError(f"name must be an orthogonal wavelet of PyWavelets, got {name!r}")
        self.shape, self._pywt = grid_shape(shape), pywt
        self._levels = min(checks.integer("levels", levels, least=1), max(self.shape).bit_length())
        self.data_shape = tuple(n + -n % 2**self._levels if n > 1 else 1 for n in self.shape)
        axes = [axis for axis in self._axes if self.shape[axis] > 1]
        self._options: dict[str, Any] = {"wavelet": name, "mode": "periodization"}
        self._long_axes = axes

    def _coarse(self, values: Array, level: int) -> Array:
        return corner(values, (max(n >> level, 1) for n in self.data_shape))

    def _level(self, values: Array, axis: int, inverse: bool) -> Array:
        if gpu_of(values):
            matrix = _level_matrix(self._options["wavelet"], values.shape[axis])
            return matrix.along(values, axis, inverse)
        if inverse:
            return self._pywt.idwt(*np.split(values, 2, axis), axis=axis, **self._options)
        return np.concatenate(self._pywt.dwt(values, axis=axis, **self._options), axis)

    def _forward(self, image: Array) -> Array:
        data = np.zeros(image.shape[: self._axes[0]] + self.data_shape, image.dtype, like=image)
        corner(data, self.shape)[...] = image
        for level in range(self._levels):
            coarse = self._coarse(data, level)
            for axis in self._long_axes:
                coarse[...] = self._level(coarse, axis, False)
        return data

    def _adjoint(self, data: Array) -> Array:
        image = data.copy()
        for level in reversed(range(self._levels)):
            coarse = self._coarse(image, level)
            for axis in self._long_axes:
                coarse[...] = self._level(coarse, axis, True)
        return corner(image, self.shape)

    def _normal_solve(self) -> NormalSolve:
        return lambda g, shift: g / (1 + shift)
