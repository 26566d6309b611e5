"""The buffers of mean curvature denoising: see csrc/mean_curvature/curvature_math.hpp."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.differences import Differences
from liftcore.core.rows import Rows, axes_of, plane_size
from liftcore.runtime.arguments import Argument, struct_type
from liftcore.runtime.arrays import fft_for
from liftcore.runtime.device import Device

Planes = NDArray[np.float64]  # (channel, z, y, x)


Curvature = struct_type("mean_curvature/curvature_math.hpp", "Curvature")

HEIGHT, EXCESS, BEND, BEND_MULTIPLIER, TARGET, TRUST, VECTORS = range(7)


class CurvatureSums(NamedTuple):
    squares: float
    curvature: float
    violation: float
    movement: float


def curvature_bytes(shape: tuple[int, ...]) -> int:
    return 4 * (VECTORS + 3 * axes_of(shape[1:]) + 5) * shape[0] * plane_size(shape[1:])


class CurvatureBuffers:
    def __init__(
        self,
        device: Device,
        data: Planes,
        trust: Planes,
        start: Planes,
        inverse_spacing: list[float],
    ) -> None:
        self._channels = len(data)
        self._rows = rows = Rows(device, data.shape[1:], axes := axes_of(data.shape[1:]))
        self._kernels = device.kernels("mean_curvature/curvature", AXES=axes, REAL_BYTES=4)
        rows.connect(True, inverse_spacing)
        self._differences = Differences([*inverse_spacing, 1.0][:axes])
        self._state = rows.zeros(len(data) * (VECTORS + 3 * axes), "f4")
        self._data, self._marks = rows.filled(data, "f8"), rows.filled(start, "f4")
        self._sources = rows.zeros(2 * len(data), "f4")
        slopes = self._differences.gradient(start)
        normals = slopes / np.sqrt(1 + np.sum(slopes**2, 1, keepdims=True))
        with rows.opened(self._state) as planes:
            slots = self._by_channel(planes)
            slots[:, HEIGHT], slots[:, TARGET], slots[:, TRUST] = start, data, trust
            slots[:, BEND] = -self._differences.transposed(normals)
            slots[:, VECTORS:] = np.concatenate([slopes, slopes, normals], 1)
        self.struct = Curvature(
            grid=rows.grid,
            channels=len(data),
            most_trust=trust.max(),
            state=self._state,
            sources=self._sources,
            marks=self._marks,
            data=self._data,
        )

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._rows.launch(self._kernels, kernel, self.struct, *arguments)

    def _by_channel(self, planes: NDArray[Any]) -> NDArray[Any]:
        return planes.reshape(self._channels, -1, *planes.shape[1:])

    def sweep(self, iterations: int) -> None:
        if not self._rows.device.on_gpu:
            return self._launch("curvature_step", iterations)
        for kernel in ("curvature_red", "curvature_black", "curvature_update") * iterations:
            self._launch(kernel)

    def transform(self, iterations: int) -> None:
        """Solve both systems exactly in each iteration, by cosine transforms."""
        sources, state = (
            self._by_channel(self._rows.view(b)) for b in (self._sources, self._state)
        )
        axes = [2 + axis for axis, length in enumerate(self._rows.shape) if length > 1] or [4]
        fft = fft_for(state)
        for _ in range(iterations):
            self._launch("curvature_sources")
            spectra = fft.dctn(sources, axes=axes)
            spectra *= self._inverse_gains
            state[:, :BEND] = fft.idctn(spectra, axes=axes, overwrite_x=True)
            self._launch("curvature_update")

    @functools.cached_property
    def _inverse_gains(self) -> NDArray[np.float32]:
        struct, laplacian = self.struct, self._differences.spectrum(self._rows.shape)
        gains = (
            struct.most_trust + struct.slope_penalty * laplacian,
            1 + struct.bend_penalty / struct.normal_penalty * laplacian,
        )
        return self._rows.device.placed((1 / np.stack(gains)).astype(np.float32))

    def measure(self) -> CurvatureSums:
        self._launch("curvature_measure")
        return CurvatureSums._make(self._rows.sums()[:4])

    def measured_image(self) -> Planes:
        return self._rows.view(self._marks).astype(np.float64)
