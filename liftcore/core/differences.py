"""The gradient on a grid and its transpose, for the arrays of either device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Planes = NDArray[np.float64]  # (channel, z, y, x)


class Differences:
    """Forward differences that are 0 across the far border, along x, y and z as far as given."""

    def __init__(self, inverse_spacing: Sequence[float]) -> None:
        self.inverse_spacing = inverse_spacing

    def gradient(self, image: Planes) -> NDArray[np.float64]:
        """Return (channel, axis, z, y, x)."""
        rises = np.zeros((len(image), len(self.inverse_spacing), *image.shape[1:]), like=image)
        for a, scale in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (image, rises[:, a]))
            np.subtract(along[1:], along[:-1], out=out[:-1])
            if scale != 1:
                out *= scale
        return rises

    def transposed(self, rises: NDArray[np.float64]) -> Planes:
        image = np.zeros_like(rises[:, 0])
        for a, scale in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (rises[:, a], image))
            flux = along[:-1] if scale == 1 else scale * along[:-1]
            out[:-1] -= flux
            out[1:] += flux
        return image

    def spectrum(self, shape: Sequence[int]) -> NDArray[np.float64]:
        """Return the eigenvalues of grad' grad for the cosines on a grid (z, y, x)."""
        total = np.zeros(shape)
        for a, scale in enumerate(self.inverse_spacing):
            waves = np.arange(shape[2 - a]).reshape(-1, *(1,) * a) / shape[2 - a]
            total += (2 * scale * np.sin(np.pi / 2 * waves)) ** 2
        return total

    def degree(self, stiffness: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the diagonal of grad' diag(stiffness) grad."""
        total = np.zeros_like(stiffness)
        for a, scale in enumerate(self.inverse_spacing):
            along, out = (np.moveaxis(array, -1 - a, 0) for array in (stiffness, total))
            link = scale**2 * along[:-1]
            out[:-1] += link
            out[1:] += link
        return total
