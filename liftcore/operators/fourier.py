"""Magnetic resonance imaging on a Cartesian grid."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.operators.base import Array, NormalSolve, Operator, Spectrum, damped_inverse
from liftcore.operators.coils import coil_axis, sensitivities
from liftcore.operators.sampling import sampling_mask
from liftcore.runtime import machine
from liftcore.runtime.arrays import beside, fft_for


class Fourier(Operator):
    """The unitary Fourier transform, at the frequencies where `mask` is true, and 0 elsewhere.

    Parameters
    ----------
    mask
        Has the image's shape.
    coils
        Sensitivities, with an axis of coils before the image's. Each multiplies the image, and
        gives its own data. `from_kspace` estimates them.
    real
        Whether the image is known to be real. Otherwise it is complex.
    centered
        Whether frequency 0 and the image's origin are in the middle, as scanners store them:
        ``fftshift(fftn(ifftshift(image)))``. Otherwise the data is ``fftn(image)``.

    Examples
    --------
    >>> mask = np.array([False, True, True, False])
    >>> np.abs(lc.operators.Fourier(mask).forward(np.ones(4)))
    array([0., 0., 2., 0.])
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
            maps = checks.finite_array("coils", coils, may_be_complex=True)
            if maps.shape[1:] != self.shape or not maps.any():
                raise ValueError(
                    f"coils must have shape (coil, {str(self.shape)[1:]} and not all be 0, got "
                    f"{maps.shape}"
                )
            self.data_shape, before = maps.shape, before * maps
        self._factors = {16: (before, after * self._measured)}

    @classmethod
    def from_kspace(cls, kspace: ArrayLike, *, centered: bool = True) -> Fourier:
        """Return the operator for multi-coil k-space ``(coil, *shape)``, with its coils estimated.

        A frequency counts as sampled where some coil is neither 0 nor NaN. The centre of k-space
        must be fully sampled. The image comes out as bright as the root of the coils' squares.
        """
        data = checks.holed_array("kspace", kspace, may_be_complex=True)
        if not (2 <= data.ndim <= 4 and data.size):
            raise ValueError(
                f"kspace must have coils and one to three axes, got shape {data.shape}"
            )
        machine.require_memory(96 * data.size, f"coils for shape {data.shape}", "crop k-space")
        checks.refuse("kspace", data, np.isinf(data), "finite or NaN")
        data, axes = np.nan_to_num(data), tuple(range(1, data.ndim))
        sampled = (data != 0).any(0)
        if checks.flag("centered", centered):
            return cls(sampled, sensitivities(data, sampled))
        maps = sensitivities(np.fft.fftshift(data, axes), np.fft.fftshift(sampled))
        return cls(sampled, np.fft.ifftshift(maps, axes), centered=False)

    def _mistakes_coils(self, data: Array) -> bool:
        """Whether the data of what is taken for a volume seems to be coils of one slice."""
        if self._has_coils or len(self.shape) < 3:
            return False
        return coil_axis(data if self._centered else np.fft.fftshift(data)) is not None

    def _spectrum(self) -> Spectrum:
        power = np.abs(self._factors[16][0]) ** 2
        return Spectrum(np.array((power.sum(0) if self._has_coils else power).max()), "any")

    def _factors_for(self, values: Array) -> tuple[Array, Array]:
        dtype = np.result_type(values.dtype, np.complex64)
        if dtype.itemsize not in self._factors:
            before, after = self._factors[16]
            self._factors[dtype.itemsize] = before.astype(dtype), after.astype(dtype)
        before, after = self._factors[dtype.itemsize]
        return beside(values, before), beside(values, after)

    def _forward(self, image: Array) -> Array:
        fft, (before, after) = fft_for(image), self._factors_for(image)
        seen = before * (np.expand_dims(image, self._axes[0] - 1) if self._has_coils else image)
        return after * fft.fftn(seen, axes=self._axes, norm="ortho", overwrite_x=True)

    def _adjoint(self, data: Array) -> Array:
        fft, (before, after) = fft_for(data), self._factors_for(data)
        seen = fft.ifftn(after.conj() * data, axes=self._axes, norm="ortho", overwrite_x=True)
        seen *= before.conj()
        image = seen.sum(self._axes[0] - 1) if self._has_coils else seen
        return image if self._complex_image else image.real

    def _outermost(self, share: float) -> Array:
        """Return a mask of the measured frequencies that are the highest."""
        grids = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij", sparse=True)
        height = np.sum(np.broadcast_arrays(*(along**2 for along in grids)), 0)
        outer = self._plain_mask & (height >= np.quantile(height[self._plain_mask], 1 - share))
        return np.fft.fftshift(outer) if self._centered else outer

    @cached_property
    def _gains(self) -> Array:
        """K'K for one coil. A real image ties each frequency to its opposite."""
        mask = self._plain_mask.astype(np.float32)
        if self._complex_image:
            return mask
        both = (mask + np.roll(np.flip(mask), 1, self._axes)) / 2
        return both[..., : self.shape[-1] // 2 + 1]

    def _scaled(self, image: Array, gains: Array) -> Array:
        fft = fft_for(image)
        if self._complex_image:
            return fft.ifftn(gains * fft.fftn(image, axes=self._axes), axes=self._axes)
        return fft.irfftn(gains * fft.rfftn(image, axes=self._axes), self.shape, self._axes)

    def _normal(self, image: Array) -> Array:
        if self._has_coils:
            return super()._normal(image)
        return self._scaled(image, beside(image, self._gains))

    def _normal_solve(self) -> NormalSolve | None:
        if self._has_coils:
            return None
        return lambda g, shift: self._scaled(g, damped_inverse(self._gains, shift, g))
