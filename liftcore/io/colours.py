"""What a picture's colours mean: their primaries, and whether its alpha is multiplied into them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Chromaticities are x and y of red, green, blue and white. These are those of sRGB and Rec. 709.
STANDARD = 0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329


def primaries_note(chromaticities: Sequence[float] | None) -> dict[str, Any]:
    """Return the entry for a Raster's header. The standard ones need none."""
    if chromaticities is None or np.allclose(chromaticities, STANDARD, 0, 1e-3):
        return {}
    return {"chromaticities": tuple(map(float, chromaticities))}


def _to_xyz(chromaticities: Sequence[float]) -> NDArray[np.float64]:
    x, y = np.reshape(chromaticities, (4, 2)).T
    columns = np.array([x, y, 1 - x - y])
    return np.asarray(columns[:, :3] * np.linalg.solve(columns[:, :3], columns[:, 3] / y[3]))


def in_standard_primaries(values: NDArray[Any], chromaticities: Sequence[float]) -> NDArray[Any]:
    """Return the linear RGB values that have the same CIE XYZ."""
    try:
        with np.errstate(divide="raise", invalid="raise"):
            matrix = np.linalg.solve(_to_xyz(STANDARD), _to_xyz(chromaticities))
    except (np.linalg.LinAlgError, FloatingPointError):
        raise ValueError(
            f"image has chromaticities that span no colours: {chromaticities}"
        ) from None
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values @ matrix.T.astype(np.result_type(values, np.float32))
    return np.where(np.isfinite(values).all(-1, keepdims=True), converted, values)


def white_of(dtype: np.dtype[Any]) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def with_association(values: NDArray[Any], alpha: NDArray[Any], multiplied: bool) -> NDArray[Any]:
    """Multiply the colours by the opacity, or divide them by it where it is not 0."""
    opacity = (alpha / np.float32(white_of(alpha.dtype))).reshape(
        *alpha.shape, *[1] * (values.ndim - alpha.ndim)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        changed = values * opacity if multiplied else values / np.where(opacity > 0, opacity, 1)
    return np.asarray(changed)
