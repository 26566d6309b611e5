"""Blur."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.operators.base import (
    Array,
    NormalSolve,
    Operator,
    Shape,
    Spectrum,
    damped_inverse,
    grid_shape,
)
from liftcore.operators.filters import LineMatrix, corner, correlated
from liftcore.runtime.arrays import beside, fft_for, gpu_of

# NumPy's names for the ways to pad.
BOUNDARIES = {"reflect": "symmetric", "wrap": "wrap", "constant": "constant", "valid": None}

# Beyond this, transforms are quicker.
MOST_DIRECT_TAPS = 400


def _separated(kernel: Array) -> list[Array]:
    """Return a kernel for each axis if their product is this one, to rounding."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    lines = [
        kernel[tuple(slice(None) if a == axis else slice(p, p + 1) for a, p in enumerate(peak))]
        for axis in range(kernel.ndim)
    ]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    same = np.allclose(functools.reduce(np.multiply, lines), kernel, 0, 4e-16 * abs(kernel[peak]))
    return lines if same and sum(kernel.shape) + 40 < kernel.size else [kernel]


class Convolution(Operator):
    """Convolves images with a kernel, as ``scipy.ndimage.convolve`` does.

    Parameters
    ----------
    kernel
        The point spread function, with as many axes as the image.
    shape
        The image's.
    boundary
        What lies beyond the image: "reflect", "wrap", or "constant" for zeros. With "valid" nothing
        is assumed, and the data is smaller than the image by the kernel's size less 1.

    Examples
    --------
    >>> lc.operators.Convolution([1, 2, 1], (4,)).forward([0, 0, 1, 1]).round(3).clip(0)
    array([0., 1., 3., 4.])
    """

    def __init__(self, kernel: ArrayLike, shape: Shape, boundary: str = "reflect") -> None:
        checks.choice("boundary", boundary, list(BOUNDARIES))
        self.shape, self._boundary = grid_shape(shape), boundary
        self._kernel = taps = checks.finite_array("kernel", kernel).astype(np.float64)
        if taps.ndim != len(self.shape) or not taps.any():
            raise ValueError(
                f"kernel must have {len(self.shape)} axes like the image, and a value that is not "
                f"0, got shape {taps.shape}"
            )
        valid = boundary == "valid"
        self._margins = [(0, 0) if valid else ((size - 1) // 2, size // 2) for size in taps.shape]
        self._padded = [
            n + sum(margin) for n, margin in zip(self.shape, self._margins, strict=True)
        ]
        self.data_shape = tuple(
            n - size + 1 for n, size in zip(self._padded, taps.shape, strict=True)
        )
        if min(self.data_shape) < 1:
            raise ValueError(f"kernel of shape {taps.shape} is larger than the image, {self.shape}")
        self._passes = _separated(taps)
        self._spectra: dict[tuple[bool, int], Array] = {}

    @functools.cached_property
    def _direct(self) -> bool:
        return bool(sum(map(np.count_nonzero, self._passes)) <= MOST_DIRECT_TAPS)

    @functools.cached_property
    def _response(self) -> Array:
        """The gains of the kernel when it wraps around."""
        from scipy import fft

        pairs = zip(self._kernel.shape, self.shape, strict=True)
        places = [(np.arange(size) - size // 2) % length for size, length in pairs]
        folded = np.zeros(self.shape)
        np.add.at(folded, np.ix_(*places), self._kernel)
        return fft.rfftn(folded)

    @functools.cached_property
    def _sources(self) -> list[Array]:
        """For each axis, the pixel that each place of the padded image repeats."""
        mode: Any = BOUNDARIES[self._boundary]
        pairs = zip(self.shape, self._margins, strict=True)
        return [np.pad(np.arange(length), margin, mode) for length, margin in pairs]

    @functools.cached_property
    def _paddings(self) -> list[LineMatrix]:
        pairs = zip(self._sources, self.shape, strict=True)
        return [LineMatrix(sources[:, None], 1, length) for sources, length in pairs]

    def _wrapped(self, values: Array, response: Array) -> Array:
        fft = fft_for(values)
        spectrum = fft.rfftn(values, axes=self._axes)
        spectrum *= response
        return fft.irfftn(spectrum, self.shape, self._axes, overwrite_x=True)

    def _filtered(self, values: Array, transposed: bool) -> Array:
        """Convolve where the kernel fits, or apply the transpose of that."""
        from scipy import fft

        if self._direct:
            if transposed:
                margins = [(size - 1, size - 1) for size in self._kernel.shape]
                values = np.pad(values, [(0, 0)] * (values.ndim - len(margins)) + margins)
            for taps in self._passes:
                values = correlated(values, taps, flipped=not transposed)
            return values
        sizes = [fft.next_fast_len(length, real=True) for length in self._padded]
        spectrum = fft_for(values).rfftn(values, sizes, self._axes)
        key = transposed, values.itemsize
        if key not in self._spectra:
            # Moved back by its size, so that the valid part of a circular convolution comes first.
            placed = np.zeros(sizes)
            placed[tuple(map(slice, self._kernel.shape))] = self._kernel
            gains = fft.rfftn(np.roll(placed, [1 - n for n in self._kernel.shape], self._axes))
            self._spectra[key] = (gains.conj() if transposed else gains).astype(spectrum.dtype)
        spectrum *= beside(values, self._spectra[key])
        whole = fft_for(values).irfftn(spectrum, sizes, self._axes, overwrite_x=True)
        return corner(whole, self._padded if transposed else self.data_shape)

    def _forward(self, image: Array) -> Array:
        if self._boundary == "wrap" and not self._direct:
            return self._wrapped(image, beside(image, self._response))
        margins = [(0, 0)] * (image.ndim - len(self.shape)) + self._margins
        if self._boundary == "constant":
            image = np.pad(image, margins)
        elif (mode := BOUNDARIES[self._boundary]) and gpu_of(image):
            for axis, padding in zip(self._axes, self._paddings, strict=True):
                image = padding.along(image, axis)
        elif mode:
            image = np.pad(image, margins, mode)  # type: ignore[call-overload]
        return self._filtered(image, False)

    def _adjoint(self, data: Array) -> Array:
        if self._boundary == "wrap" and not self._direct:
            return self._wrapped(data, beside(data, self._response).conj())
        image, repeats = self._filtered(data, True), self._boundary in ("reflect", "wrap")
        for axis, length, (first, _) in zip(self._axes, self.shape, self._margins, strict=True):
            if repeats and gpu_of(image):
                image = self._paddings[axis].along(image, axis, transposed=True)
                continue
            along = np.moveaxis(image, axis, 0)
            for place in (*range(first), *range(first + length, len(along))) if repeats else ():
                along[first + self._sources[axis][place]] += along[place]
            image = np.moveaxis(along[first : first + length], 0, axis)
        return image

    def _spectrum(self) -> Spectrum | None:
        """Waves diagonalise a wrapped kernel, and cosines a reflected one that is symmetric."""
        from scipy import fft

        if self._boundary == "wrap":
            return Spectrum(np.abs(self._response) ** 2, "waves", self._response)
        taps = self._kernel
        symmetric = all(
            taps.shape[a] % 2 and np.array_equal(taps, np.flip(taps, a)) for a in self._axes
        )
        if self._boundary != "reflect" or not symmetric:
            return None
        return Spectrum(fft.dctn(self._forward(fft.idctn(np.ones(self.shape)))) ** 2, "cosines")

    def _normal_solve(self) -> NormalSolve | None:
        if (spectrum := self._spectrum()) is None:
            return None
        gains, axes = spectrum.gains, self._axes
        if spectrum.basis == "waves":
            return lambda g, shift: self._wrapped(g, damped_inverse(gains, shift, g))
        return lambda g, shift: fft_for(g).idctn(
            fft_for(g).dctn(g, axes=axes) * damped_inverse(gains, shift, g), axes=axes
        )

    def _first_guess(self, data: Array) -> Array | None:
        total = self._kernel.sum()
        if abs(total) < 0.1 * np.abs(self._kernel).sum():
            return None
        lacking = np.subtract(self.shape, self.data_shape)
        margins = [(0, 0)] * (data.ndim - len(self.shape)) + [(n // 2, n - n // 2) for n in lacking]
        return np.pad(data, margins, "edge") / total
