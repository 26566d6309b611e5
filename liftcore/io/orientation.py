"""Brings a second file, such as a mask, onto the grid of the first."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from liftcore.core.loop import warn_caller
from liftcore.io.files import FileError
from liftcore.io.raster import SPACE, Raster

# In pixels. Headers hold float32, and a NIfTI quaternion rounds more still.
SAME_PLACE = 0.05


def _described(raster: Raster) -> str:
    assert raster.affine is not None
    rows = "; ".join(" ".join(f"{value + 0:.8g}" for value in row) for row in raster.affine[:3])
    system = f" in EPSG:{code}" if (code := raster.header.get("system")) else ""
    return f"shape {raster.space} and the affine [{rows}]{system}"


def _is_placed(raster: Raster) -> bool:
    """Scripts give the identity to an array whose place they do not know."""
    return raster.affine is not None and not np.array_equal(raster.affine, np.eye(4))


def aligned(other: Raster, path: Path, main: Raster, main_path: Path) -> Raster:
    """Turn and flip `other` to the orientation of `main`, if both say where they lie."""
    if (
        main.affine is None
        or other.affine is None
        or ("geo" in main.header) != ("geo" in other.header)
    ):
        return other
    if not (_is_placed(main) and _is_placed(other)):
        if _is_placed(main) or _is_placed(other):
            bare = path if _is_placed(main) else main_path
            warn_caller(
                f"{bare} has the identity as its affine, so pixels are matched by index",
                UserWarning,
            )
        return other
    mismatch = FileError(
        path,
        f"does not lie on the grid of {main_path}: it has {_described(other)}, and that has "
        f"{_described(main)}",
    )
    count = len(main.space)
    systems = {raster.header.get("system") for raster in (main, other)} - {None}
    if len(systems) > 1 or len(other.space) != count or np.linalg.matrix_rank(other.affine) < 4:
        raise mismatch
    to_other = np.linalg.solve(other.affine, main.affine)
    order = np.abs(to_other[:count, :count]).argmax(0)  # the other's axis for each of the main's
    backwards = to_other[order, range(count)] < 0
    exact = np.zeros((3, 4))
    exact[order, range(count)] = 1 - 2 * backwards
    exact[order, 3] = backwards * (np.array(main.space) - 1)
    extent = np.r_[np.array(main.space) - 1, [0] * (3 - count), 1]
    fits = len(set(order)) == count and tuple(np.array(other.space)[order]) == main.space
    if not fits or np.max(np.abs(to_other[:3] - exact) @ extent) > SAME_PLACE:
        raise mismatch

    places = np.array([k for k, axis in enumerate(other.axes) if axis in SPACE])
    values, alpha = (
        None
        if array is None
        else np.flip(
            np.moveaxis(array, places[order].tolist(), places.tolist()), places[backwards].tolist()
        )
        for array in (other.values, other.alpha)
    )
    assert values is not None
    return dataclasses.replace(
        other, values=values, alpha=alpha, affine=main.affine, spacing=main.spacing
    )
