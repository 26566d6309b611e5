"""Magnetic resonance imaging on a Cartesian grid."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.operators.base import Array, NormalSolve, Operator, damped_inverse
from liftcore.operators.sampling import sampling_mask
from liftcore.runtime import machine


class Fourier(Operator):
    """The unitary Fourier transform, at the frequencies where `mask` is true, and 0 elsewhere.

    Parameters
    ----------
    mask
        Has the image's shape.
    coils
        Sensitivities (coil, *shape). Each multiplies the image, and gives its own data.
    real
        Whether the image is known to be real. Otherwise it is complex.
    centered
        Whether frequency 0 and the image's origin are in the middle, as scanners store them:
        ``fftshift(fftn(ifftshift(image)))``. Otherwise the data is ``fftn(image)``.
    """

    _complex_data = True

    def __init__(
        self,
        mask: ArrayLike,
        coils: ArrayLike | None = None,
        *,
        real: bool = False,
        centered: bool = True,
    ) -> None:
        self._measured = sampling_mask("mask", mask)
        self.shape = self.data_shape = self._measured.shape
        self._complex_image = not checks.flag("real", real)
        self._has_coils, self._centered = coils is not None, checks.flag("centered", centered)
        what = f"Fourier of shape {self.shape}"
        machine.require_memory(64 * self._measured.size, what, "use a smaller image")
        # A shift on one side of the transform is a phase on the other.
        before, after = (np.ones(self.shape, complex) for _ in range(2))
        for axis, length in enumerate(self.shape if centered else ()):
            index = np.arange(length).reshape(-1, *[1] * (len(self.shape) - 1 - axis))
            before *= np.exp(2j * np.pi * (length // 2 * index % length) / length)
            after *= np.exp(2j * np.pi * (length // 2 * (index - length // 2) % length) / length)
        self._plain_mask = np.fft.ifftshift(self._measured) if centered else self._measured
        if coils is not None:
            sensitivities = checks.finite_array("coils", coils, may_be_complex=True)
            if sensitivities.shape[1:] != self.shape or not sensitivities.any():
                raise ValueError(
                    f"coils must have shape (coil, {str(self.shape)[1:]} and not all be 0, got "
                    f"{sensitivities.shape}"
                )
            self.data_shape, before = sensitivities.shape, before * sensitivities
        self._factors = {16: (before, after * self._measured)}

    def _factors_for(self, values: Array) -> tuple[Array, Array]:
        dtype = np.result_type(values.dtype, np.complex64)
        if dtype.itemsize not in self._factors:
            before, after = self._factors[16]
            self._factors[dtype.itemsize] = before.astype(dtype), after.astype(dtype)
        return self._factors[dtype.itemsize]

    def _forward(self, image: Array) -> Array:
        from scipy import fft

        before, after = self._factors_for(image)
        seen = before * (np.expand_dims(image, self._axes[0] - 1) if self._has_coils else image)
        return np.asarray(after * fft.fftn(seen, axes=self._axes, norm="ortho", overwrite_x=True))

    def _adjoint(self, data: Array) -> Array:
        from scipy import fft

        before, after = self._factors_for(data)
        seen = fft.ifftn(after.conj() * data, axes=self._axes, norm="ortho", overwrite_x=True)
        seen *= before.conj()
        image = seen.sum(self._axes[0] - 1) if self._has_coils else seen
        return np.asarray(image if self._complex_image else image.real)

    def _outermost(self, share: float) -> Array:
        """Return a mask of the measured frequencies that are the highest."""
        grids = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij", sparse=True)
        height = np.sum(np.broadcast_arrays(*(along**2 for along in grids)), 0)
        outer = self._plain_mask & (height >= np.quantile(height[self._plain_mask], 1 - share))
        return np.asarray(np.fft.fftshift(outer) if self._centered else outer)

    @cached_property
    def _gains(self) -> Array:
        """K'K for one coil. A real image ties each frequency to its opposite."""
        mask = self._plain_mask.astype(np.float32)
        if self._complex_image:
            return mask
        both = (mask + np.roll(np.flip(mask), 1, self._axes)) / 2
        return np.asarray(both[..., : self.shape[-1] // 2 + 1])

    def _scaled(self, image: Array, gains: Array) -> Array:
        from scipy import fft

        if self._complex_image:
            return np.asarray(fft.ifftn(gains * fft.fftn(image, axes=self._axes), axes=self._axes))
        return np.asarray(
            fft.irfftn(gains * fft.rfftn(image, axes=self._axes), self.shape, self._axes)
        )

    def _normal(self, image: Array) -> Array:
        if self._has_coils:
            return super()._normal(image)
        return self._scaled(image, self._gains)

    def _normal_solve(self) -> NormalSolve | None:
        if self._has_coils:
            return None
        return lambda g, shift: self._scaled(g, damped_inverse(self._gains, shift, g))
