"""Brings a second file, such as a mask, onto the grid of the first."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from liftcore.core.loop import warn_caller
from liftcore.io.files import FileError
from liftcore.io.raster import SPACE, Raster


def _described(raster: Raster) -> str:
    assert raster.affine is not None
    rows = "; ".join(" ".join(f"{value + 0:.8g}" for value in row) for row in raster.affine[:3])
    system = f" in EPSG:{code}" if (code := raster.header.get("system")) else ""
    return f"shape {raster.space} and the affine [{rows}]{system}"


def _is_identity(raster: Raster) -> bool:
    """Scripts give the identity to an array whose place they do not know."""
    return raster.affine is not None and np.array_equal(raster.affine, np.eye(4))


def turned(other: Raster, main: Raster) -> Raster:
    """Swap and flip the axes of `other` to point as nearly as they can like those of `main`.

    Each pixel keeps its place in the world. Without two affines, nothing changes.
    """
    to_other, count = main._to_indices_of(other), len(main.space)
    if to_other is None or other.affine is None or len(other.space) != count:
        return other
    order = np.abs(to_other[:count, :count]).argmax(0)  # the other's axis for each of the main's
    if len(set(order)) < count:
        return other
    backwards = to_other[order, range(count)] < 0
    to_old = np.eye(4)
    to_old[:count, :count] = np.eye(count)[:, order] * (1 - 2 * backwards)
    to_old[order, 3] = backwards * (np.array(other.space)[order] - 1)
    places = np.array([k for k, axis in enumerate(other.axes) if axis in SPACE])

    def moved(array: NDArray[np.generic]) -> NDArray[np.generic]:
        swapped = np.moveaxis(array, places[order].tolist(), places.tolist())
        return np.flip(swapped, places[backwards].tolist())

    return dataclasses.replace(
        other,
        values=moved(other.values),
        alpha=None if other.alpha is None else moved(other.alpha),
        affine=other.affine @ to_old,
        spacing=other.spacing and tuple(np.array(other.spacing)[order]),
    )


def directed(other: Raster, main: Raster) -> Raster:
    """Turn a file whose position means nothing, such as a blur kernel, unless a script made it."""
    return other if _is_identity(other) else turned(other, main)


def aligned(
    other: Raster,
    path: Path,
    main: Raster,
    main_path: Path,
    in_any_plane: bool = False,
    may_turn: bool = True,
) -> Raster:
    """Turn `other` onto the grid of `main`, or refuse it, if both say where they lie.

    A field of vectors may not turn, since its values would have to turn too.
    """
    if main.affine is None or other.affine is None:
        return other
    if main._shares_grid(candidate := turned(other, main) if may_turn else other, in_any_plane):
        return candidate
    if _is_identity(other):
        warn_caller(
            f"{path} has the identity as its affine, so its pixels are matched with those of "
            f"{main_path} by index",
            UserWarning,
        )
        return other
    raise FileError(
        path,
        f"does not lie on the grid of {main_path}: it has {_described(other)}, and that has "
        f"{_described(main)}",
    )
