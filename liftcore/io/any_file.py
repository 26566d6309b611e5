"""The public `read` and `write`, which choose a format by the file's name."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.core import checks
from liftcore.io import arrays, disparity, flows, meshes, scans, uai
from liftcore.io.files import check_writable, suffix_of
from liftcore.io.raster import Raster

KINDS = "auto", "image", "disparity", "flow"


class Mesh(NamedTuple):
    """A triangle mesh.

    Attributes
    ----------
    vertices
        Their positions, of shape (V, 3).
    faces
        The indices of each triangle's vertices, of shape (F, 3).

    Examples
    --------
    >>> lc.io.write("one.obj", lc.io.Mesh(np.eye(3), np.array([[0, 1, 2]])))
    >>> lc.io.read("one.obj").faces
    array([[0, 1, 2]])
    """

    vertices: NDArray[np.float64]
    faces: NDArray[np.intp]


def _path(path: object, kind: str) -> tuple[Path, str]:
    """Return it, and the kind that its name implies if none is given."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, got {type(path).__name__}")
    checks.choice("kind", kind, KINDS)
    suffix = suffix_of(name := Path(path))
    implied = (
        {".flo": "flow"}
        | dict.fromkeys(meshes.PARSERS, "mesh")
        | dict.fromkeys(scans.HDF5, "tomogram")
    )
    return name, implied.get(suffix, "image") if kind == "auto" else kind


def read(
    path: str | os.PathLike[str],
    kind: str = "auto",
    *,
    layer: str | None = None,
    scale: float | None = None,
    width: int | None = None,
) -> Any:
    """Return a file's `Raster`; or its `Mesh` or `Tomogram`, if its name says so.

    A .uai file gives a named tuple (cost, edges, tables) of energies, which are the arguments of
    ``Lifting(cost, Pairwise(1, tables), edges=edges)``.

    Parameters
    ----------
    path
        The file. Its suffix names the format.
    kind
        "disparity" or "flow" decodes the field's conventions, such as KITTI's PNG, and gives NaN
        where nothing is known. Without it, a PNG is a picture.
    layer
        Of an OpenEXR file. By default the finished picture.
    scale
        For disparities: the stored value of one pixel. By default 256 for 16 bits.
    width
        The length of the rows of a raw .int or .cor file.

    Examples
    --------
    >>> lc.io.write("grey.png", np.full((4, 6), 200, "uint8"))
    >>> picture = lc.io.read("grey.png")
    >>> picture.axes, picture.shape
    ('YX', (4, 6))
    """
    name, kind = _path(path, kind)
    if scale is not None and (kind != "disparity" or not checks.weight("scale", scale)):
        raise ValueError(f"scale must be above 0, and goes with kind='disparity', got {scale}")
    if suffix_of(name) == ".uai":
        return uai.read_uai(name)
    if kind == "mesh":
        return Mesh(*meshes.read_mesh(name))
    if kind == "tomogram":
        return scans.read_tomogram(name)
    if kind == "disparity":
        return Raster(disparity.read_truth(name, scale), "YX")
    if kind == "flow":
        return Raster(flows.read_flow(name), "YXS")
    if suffix_of(name) in scans.RAW_TYPES:
        return Raster(scans.read_raw(name, width and checks.integer("width", width)), "YX")
    return arrays.read_array(name, may_be_complex=True, layer=layer)


def write(
    path: str | os.PathLike[str],
    value: Any,
    kind: str = "auto",
    *,
    like: Raster | None = None,
    dtype: DTypeLike | None = None,
) -> None:
    """Write a `Raster`, an array, a result's solution, a mesh or a `Tomogram`, whole or not at all.

    Parameters
    ----------
    path
        The file. Its suffix names the format.
    value
        What to store.
    kind
        As for `read`.
    like
        A Raster whose axes, spacing and place an array is to have: see `Raster.like`.
    dtype
        The type to store an image in. Values keep their scale, and whole numbers are rounded and
        saturate. By default it is the image's own, or floats where the format has only those.

    Examples
    --------
    >>> lc.io.write("disparity.png", [[1.5, np.nan]], kind="disparity")
    >>> print(np.asarray(lc.io.read("disparity.png", kind="disparity")))
    [[1.5 nan]]
    """
    name, kind = _path(path, kind)
    if like is not None:
        checks.one_of_kinds("like", like, [Raster])
    if kind == "mesh":
        check_writable(name, list(meshes.PARSERS))
        return meshes.write_mesh(name, *_mesh(value))
    if kind == "tomogram":
        checks.one_of_kinds("value", value, [scans.Tomogram])
        return scans.write_tomogram(name, value)
    value = checks.true_colours(getattr(value, "solution", value))
    if kind == "image":
        raster = (
            value
            if isinstance(value, Raster)
            else Raster(value)
            if like is None
            else like.like(value)
        )
        return arrays.write_array(name, raster, dtype)
    field = checks.holed_array("value", value).astype(np.float64)
    if field.shape[2:] != (2,) * (kind == "flow") or field.ndim < 2 or not np.isfinite(field).any():
        shape = "(height, width, 2)" if kind == "flow" else "(height, width)"
        raise ValueError(f"value must have shape {shape} and a finite number, got {field.shape}")
    field[np.isinf(field)] = np.nan
    if kind == "flow":
        return flows.write_flow(name, field, like)
    disparity.write_disparity(name, field, np.nanmin(field), np.nanmax(field), like)


def _mesh(value: Any) -> Mesh:
    parts = (value.vertices, value.faces) if hasattr(value, "faces") else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise TypeError(f"value must be a pair (vertices, faces), got {type(value).__name__}")
    vertices, faces = (
        checks.finite_array("vertices", parts[0]),
        checks.real_array("faces", parts[1]),
    )
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,):
        raise ValueError(
            f"vertices and faces must have 3 columns, got {vertices.shape} and {faces.shape}"
        )
    checks.indices("faces", faces, len(vertices), "indices of vertices")
    return Mesh(vertices.astype(np.float64), faces.astype(np.intp))
