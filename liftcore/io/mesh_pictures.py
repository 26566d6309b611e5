"""Shaded pictures of coloured meshes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from liftcore.meshes.intrinsic import normalised
from liftcore.meshes.surface import Points, Surface

PANEL, OVERSAMPLING = 480, 2


def _principal_axes(points: Points) -> Points:
    """Return a rotation to the points' own axes, the longest first, that keeps y or z upwards."""
    centred = points - points.mean(0)
    centred /= np.abs(centred).max() or 1
    wide, up = np.linalg.eigh(centred.T @ centred)[1].T[:0:-1]
    up = up * np.copysign(1, up[1] + 0.5 * up[2])
    return np.stack([wide, up, np.cross(wide, up)], 1)


def _fitted(points: Points) -> Points:
    """Centre the points, and scale them into a cube from -1 to 1."""
    centred = points - (points.min(0) / 2 + points.max(0) / 2)
    return np.asarray(centred / (np.abs(centred).max() or 1))


def position_colours(mesh: Surface) -> NDArray[np.uint8]:
    """A hue that tells the parts apart, under stripes that show small errors."""
    used = np.unique(mesh.faces)
    points = mesh.points @ _principal_axes(mesh.points[used])
    low, high = np.quantile(points[used], [0.02, 0.98], axis=0)
    hues = ((points - low) / (high - low + 1e-300)).clip(0, 1)
    stripes = 0.88 + 0.12 * np.sin(50 * hues[:, :1])
    return np.asarray((50 + 205 * hues) * stripes, np.uint8)


def painted_faces(corners: Points, colours: Points, height: float) -> Image.Image:
    """Paint the faces from back to front. `height` is a share of the width."""
    width = PANEL * OVERSAMPLING
    image = Image.new("RGB", (width, round(width * height)), "white")
    normals = normalised(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    light = 0.45 + 0.55 * np.abs(normals @ [-0.3, 0.4, 0.866])
    shades = (colours * light[:, None]).astype(int).tolist()
    outlines = (corners[..., :2] * [0.48, -0.48] + [0.5, height / 2]) * width
    draw = ImageDraw.Draw(image)
    for face in np.argsort(corners[..., 2].sum(1)):
        draw.polygon(outlines[face].ravel().tolist(), fill=tuple(shades[face]))
    return image.reduce(OVERSAMPLING)


def pictured(meshes: Sequence[Surface], colours: Sequence[NDArray[np.uint8]]) -> NDArray[np.uint8]:
    """Return the meshes side by side: from the front, and below that from behind."""
    corners = [mesh.points[mesh.faces.ravel()] for mesh in meshes]
    axes = _principal_axes(corners[0])
    views = [_fitted(points @ axes).reshape(-1, 3, 3) for points in corners]
    shades = [colour[mesh.faces].mean(1) for mesh, colour in zip(meshes, colours, strict=True)]
    height = max(float(view[..., 1].max()) for view in views) + 0.05
    rows = [
        [
            np.asarray(painted_faces(view * turn, shade, height))
            for view, shade in zip(views, shades, strict=True)
        ]
        for turn in ([1, 1, 1], [-1, 1, -1])
    ]
    return np.vstack([np.hstack(row) for row in rows])
