"""Parallel-beam tomography: see csrc/operators/radon.cpp."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftcore.core import checks
from liftcore.core.loop import warn_caller
from liftcore.operators import sinograms
from liftcore.operators.base import Array, Operator, Shape, Spectrum, grid_shape, largest_gain
from liftcore.operators.filters import GPU_UNIT
from liftcore.operators.matrices import SliceMatrix
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.arrays import gpu_of
from liftcore.runtime.cpu import Cpu

Projections = struct_type("operators/radon.hpp", "Projections")

MARGIN = 64  # zeros at each end of a line
POWER_ITERATIONS = 6


def _degrees(angles: object) -> Array:
    degrees = checks.finite_array("angles", angles).astype(np.float64)
    if degrees.ndim != 1 or not degrees.size:
        raise ValueError(f"angles must be a list of degrees, got shape {degrees.shape}")
    return degrees


def _lines(shape: Shape, like: Array) -> Array:
    """Return zeros with a margin, of which each line starts on a cache line."""
    pitch = shape[-1] + -shape[-1] % 16 + 2 * MARGIN
    if gpu_of(like):
        return np.zeros((*shape[:-1], pitch), like.dtype, like=like)
    count = math.prod(shape[:-1]) * pitch
    flat = np.zeros(count + 16, like.dtype)  # from the heap, whose pages are used again
    skipped = -flat.ctypes.data % 64 // like.itemsize
    return flat[skipped : skipped + count].reshape(*shape[:-1], pitch)


def _padded(lines: Array) -> Array:
    padded = _lines(lines.shape, lines)
    padded[..., MARGIN : MARGIN + lines.shape[-1]] = lines
    return padded


class Radon(Operator):
    """Parallel-beam projections, as a CT scanner takes them.

    The data is (detector, angle), laid out as by scikit-image's ``radon``. The image turns about
    its pixel ``(height // 2, width // 2)``.

    Parameters
    ----------
    shape
        The image's. A first of three axes holds slices, in the data too.
    angles
        In degrees.
    detectors
        How many there are, a pixel apart; by default as many as cover the diagonal.
    center
        The detector position of the axis of rotation; by default ``detectors // 2``.
        `from_sinogram` estimates it.

    Examples
    --------
    >>> scanner = lc.operators.Radon((8, 8), [0, 90])
    >>> print(scanner.forward(np.ones((8, 8))).sum(0).round())
    [64. 64.]
    """

    def __init__(
        self,
        shape: Shape,
        angles: ArrayLike,
        detectors: int | None = None,
        *,
        center: float | None = None,
    ) -> None:
        self.shape, degrees = grid_shape(shape), _degrees(angles)
        if len(self.shape) < 2:
            raise ValueError(f"shape must have two or three axes, got {self.shape}")
        if len(degrees) > 2 and np.ptp(degrees) > 0 and np.abs(degrees).max() < 2.01 * math.pi:
            warn_caller(
                f"angles are taken as degrees, but span only {np.ptp(degrees):.3g}: if they are "
                "radians, convert them with numpy.rad2deg",
                UserWarning,
            )
        if detectors is None:
            detectors = math.ceil(math.sqrt(2) * max(self.shape[-2:]))
        count = checks.integer("detectors", detectors, least=1)
        self._center_is_assumed = center is None
        self.center = float(count // 2) if center is None else checks.number("center", center)
        if self.center > count - 1:
            raise ValueError(f"center must lie on the detector, 0 to {count - 1}, got {center}")
        self.data_shape = (*self.shape[:-2], count, len(degrees))
        self._turns = np.deg2rad(degrees)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_matrix" in state:  # pickled by a release that stored the matrix, and not the angles
            self.__class__ = SliceMatrix  # type: ignore[assignment]

    @classmethod
    def from_sinogram(
        cls,
        sinogram: ArrayLike,
        angles: ArrayLike,
        size: int | None = None,
        *,
        center: float | None = None,
    ) -> Radon:
        """Return the operator for a sinogram (detector, angle), or for slices of that.

        The images are `size` pixels square, by default as wide as the detector. Unless `center` is
        given, it is estimated from the data.
        """
        data, degrees = checks.holed_array("sinogram", sinogram), _degrees(angles)
        if data.ndim not in (2, 3) or data.shape[-1] != len(degrees) or not data.size:
            raise ValueError(
                f"sinogram must be (detector, angle) for {len(degrees)} angles, or slices of that, "
                f"got shape {data.shape}"
            )
        count = data.shape[-2]
        side = count if size is None else checks.integer("size", size, least=1)
        if center is None:
            if np.diff(np.sort(degrees % 180), append=(degrees % 180).min() + 180).max() > 45:
                warn_caller(
                    "angles leave a wide gap, so the center may be wrong: give it", UserWarning
                )
            center, sure = sinograms.rotation_center(data, np.deg2rad(degrees), count // 2)
            if not sure:
                warn_caller(
                    "the sample is wider than the detector, so the center may be wrong: give it",
                    UserWarning,
                )
        return cls((*data.shape[:-2], side, side), degrees, count, center=center)

    def _better_center(self, sinogram: Array) -> float | None:
        """Return the data's centre, if none was given and the middle is a pixel or more off."""
        if not self._center_is_assumed:
            return None
        found, sure = sinograms.rotation_center(sinogram, self._turns, self.center)
        return found if sure and abs(found - self.center) >= 1 else None

    @functools.cached_property
    def _waves(self) -> Array:
        return np.stack([np.cos(self._turns), np.sin(self._turns)], 1)

    def _launch(self, kernel: str, written: str, **lines: Any) -> None:
        from scipy import fft

        rows, gpu = lines["rows"], gpu_of(lines["rows"])
        scan = Projections(
            real_bytes=rows.itemsize,
            slices=math.prod(rows.shape[:-2]),
            height=self.shape[-2],
            width=self.shape[-1],
            detectors=self.data_shape[-2],
            views=len(self._waves),
            margin=MARGIN,
            center=self.center,
            waves=gpu.resident_buffer(self._waves) if gpu else self._waves,
            **{name: array.buffer() if gpu else array for name, array in lines.items()},
        )
        kernels = (
            gpu.kernels(GPU_UNIT) if gpu else Cpu(fft.get_workers()).kernels("operators/radon")
        )
        kernels.launch(kernel, scan, threads=lines[written].size)

    def _forward(self, image: Array) -> Array:
        count, views = self.data_shape[-2:]
        sinogram = _lines((*image.shape[:-2], views, count), image)
        rows, columns = _padded(image), _padded(image.swapaxes(-1, -2))
        self._launch("project", "sinogram", sinogram=sinogram, rows=rows, columns=columns)
        return sinogram[..., MARGIN : MARGIN + count].swapaxes(-1, -2).copy()

    def _adjoint(self, data: Array) -> Array:
        height, width = self.shape[-2:]
        rows = _lines((*data.shape[:-2], height, width), data)
        self._launch("back_project", "rows", rows=rows, sinogram=_padded(data.swapaxes(-1, -2)))
        return rows[..., MARGIN : MARGIN + width]

    def _spectrum(self) -> Spectrum:
        """K'K falls as 1 / frequency, down to the gain of a single view where the views part."""
        from scipy import fft

        height, width = grid = self.shape[-2:]
        y, x = np.arange(height)[:, None] / height, np.arange(width) / width
        frequency, side = np.pi * np.hypot(y, x), max(grid)
        gains = (2 * len(self._turns) / (frequency + 2 / side) + side / 2).astype(np.float32)
        scales = gains**-0.5

        def whitened(cosines: Array) -> Array:
            image = fft.idctn(scales * cosines, norm="ortho")
            return np.asarray(scales * fft.dctn(self._normal(image), norm="ortho"))

        start = np.random.default_rng(0).standard_normal(grid, np.float32)
        return Spectrum(gains * largest_gain(whitened, start, POWER_ITERATIONS), "cosines")

    def _first_guess(self, data: Array) -> Array | None:
        """Filtered back-projection, without the frequencies that so few views cannot resolve."""
        from scipy import fft

        count, views = self.data_shape[-2:]
        length = fft.next_fast_len(2 * count, real=True)
        frequency = np.fft.rfftfreq(length)[:, None]
        ramp = np.maximum(frequency, 0.2 / length) / (1 + (frequency * count / views) ** 4) ** 0.25
        scale = float(np.abs(data).max()) or 1.0
        values = (data / scale).astype(np.float32)
        spectrum = fft.rfft(values, length, -2) * ramp.astype(np.float32)
        image = self._adjoint(fft.irfft(spectrum, length, -2)[..., :count, :])
        # Beyond the circle that all views see, it is far off.
        y, x = np.ix_(*(np.arange(n) - n // 2 for n in self.shape[-2:]))
        image = image * (np.hypot(y, x) <= max(min(self.center, count - 1 - self.center), 1))
        again = self._forward(image).astype(np.float64)
        size = float(np.vdot(again, again))
        return image.astype(np.float64) * (float(np.vdot(again, data)) / size if size else 0)
