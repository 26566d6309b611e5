"""Orthogonal wavelets, from PyWavelets."""

from __future__ import annotations

from typing import Any

import numpy as np

from liftcore.core import checks
from liftcore.operators.base import Array, NormalSolve, Operator, Shape, grid_shape
from liftcore.operators.filters import corner


class Wavelet(Operator):
    """The coefficients of an orthogonal wavelet, such as "haar" or "db4", in one array.

    The image is padded with zeros to a multiple of ``2**levels``, and wraps around. The transform
    keeps lengths, so `adjoint` undoes it.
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

    def _forward(self, image: Array) -> Array:
        data = np.zeros(image.shape[: self._axes[0]] + self.data_shape, image.dtype)
        corner(data, self.shape)[...] = image
        for level in range(self._levels):
            coarse = self._coarse(data, level)
            for axis in self._long_axes:
                coarse[...] = np.concatenate(
                    self._pywt.dwt(coarse, axis=axis, **self._options), axis
                )
        return data

    def _adjoint(self, data: Array) -> Array:
        image = data.copy()
        for level in reversed(range(self._levels)):
            coarse = self._coarse(image, level)
            for axis in self._long_axes:
                coarse[...] = self._pywt.idwt(
                    *np.split(coarse, 2, axis), axis=axis, **self._options
                )
        return corner(image, self.shape)

    def _normal_solve(self) -> NormalSolve:
        return lambda g, shift: g / (1 + shift)
