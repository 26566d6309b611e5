"""Moves an image along a flow."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks


def warp(image: ArrayLike, flow: ArrayLike, fill: float = np.nan) -> NDArray[np.float64]:
    """Return ``image[y + v, x + u]`` at each pixel, by linear interpolation.

    With the flow of `optical_flow`, this lays the second picture over the first. docs/guide/flow.md
    has an example.

    Parameters
    ----------
    image
        Of shape (height, width) or (height, width, channels).
    flow
        Of shape (height, width, 2): u and then v.
    fill
        For the pixels whose flow is NaN or leaves the image.

    Examples
    --------
    >>> flow = np.full((1, 3, 2), [0.75, 0])
    >>> lc.warp([[0, 10, 20]], flow)
    array([[ 7.5, 17.5,  nan]])
    """
    from scipy.ndimage import map_coordinates

    values, motion = (
        checks.holed_array("image", checks.true_colours(image)),
        checks.holed_array("flow", flow),
    )
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"image must have two axes and perhaps channels, got shape {values.shape}")
    if motion.shape != (wanted := (*values.shape[:2], 2)):
        raise ValueError(f"flow must have shape {wanted}, got {motion.shape}")
    if checks.real_array("fill", fill).ndim:
        raise ValueError("fill must be one number")
    places = np.indices(wanted[:2], np.float64) + np.moveaxis(motion[..., ::-1], -1, 0)
    inside = ((places >= -0.5) & (places <= np.reshape(wanted[:2], (2, 1, 1)) - 0.5)).all(0)
    warped = np.full(np.atleast_3d(values).shape, fill, np.float64)
    for channel, plane in enumerate(np.moveaxis(np.atleast_3d(values), -1, 0)):
        moved = map_coordinates(plane.astype(float), places[:, inside], order=1, mode="nearest")
        warped[inside, channel] = moved
    return warped.reshape(values.shape)
