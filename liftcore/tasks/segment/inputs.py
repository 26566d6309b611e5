"""The checks of `segment`'s classes, marks and probabilities."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.grid_inputs import Shape
from liftcore.tasks.segment.classes import Points

MOST_CLASSES = 255


def _box_window(box: object, grid: Shape) -> tuple[slice, ...]:
    corners = checks.finite_array("box", box)
    if corners.shape != (2 * len(grid),):
        names = ", ".join(f"{axis}{end}" for end in "01" for axis in "xyz"[: len(grid)])
        raise ValueError(f"box must be ({names}), got shape {corners.shape}")
    if corners.max() <= 1 and np.any(corners % 1) and max(grid) > 4:
        raise ValueError(
            f"box must be in pixels, not in shares of the size, got {tuple(corners.tolist())}"
        )
    # Fractions, as from a detector, are rounded outwards. x is the last axis.
    first, end = corners.astype(float).reshape(2, -1)[:, ::-1].clip(0, grid)
    if not np.all(first < end):
        raise ValueError(
            f"box must have its top left corner first, and hold some of the image, whose size is "
            f"{' x '.join(map(str, grid[::-1]))}; got {tuple(corners.tolist())}"
        )
    return tuple(map(slice, np.floor(first).astype(int), np.ceil(end).astype(int)))


def read_marks(
    scribbles: object, box: object, grid: Shape, mask: NDArray[np.bool_] | None
) -> NDArray[np.int16] | None:
    """Return the class that each pixel must take, or -1. Outside the box, that is class 0."""
    if scribbles is None and box is None:
        return None
    marks = np.full(grid, -1, np.int16)
    if scribbles is not None:
        marks[...] = grid_inputs.seed_indices("scribbles", scribbles, grid, MOST_CLASSES)
    if box is not None:
        outside = np.ones(grid, bool)
        outside[_box_window(box, grid)] = False
        checks.refuse("scribbles", marks, outside & (marks > 0), "0 or -1 outside the box")
        marks[outside] = 0
    if mask is not None:
        marks[~mask] = -1
    return marks


def given_classes(classes: object, usual: int, channels: int, marks: NDArray[Any] | None) -> Points:
    """Return a row for each class, which is NaN if it is to be estimated."""
    named = 0 if marks is None else int(marks.max()) + 1
    given = checks.real_array("classes", (usual or max(named, 2)) if classes is None else classes)
    count = len(given) if given.ndim else checks.integer("classes", given[()], least=1)
    if not 1 <= count <= MOST_CLASSES:
        raise ValueError(f"classes must be from 1 to {MOST_CLASSES} in number, got {count}")
    if marks is not None and named > count:
        checks.refuse("scribbles", marks, marks >= count, f"a class from 0 to {count - 1}, or -1")
    if not given.ndim:
        return np.full((count, channels), np.nan)
    if given.shape[1:] not in ((channels,), () if channels == 1 else None):
        raise ValueError(
            f"classes must have a value for each of the image's {channels} channels, got shape "
            f"{given.shape}"
        )
    checks.finite_array("classes", given)
    return given.reshape(count, channels).astype(np.float64)


def missing_marks(marks: NDArray[Any] | None, classes: int, boxed: bool) -> str | None:
    """Say what keeps mixtures from being learned, if anything."""
    if marks is None:
        return "scribbles or a box"
    unmarked = [index for index in range(classes) if not np.any(marks == index)]
    if unmarked == [1] and boxed and classes == 2:
        return None
    if 0 in unmarked and boxed:
        return "some background: pixels outside the box that no mask hides, or scribbles of 0"
    return f"scribbles for each class, and class {unmarked[0]} has none" if unmarked else None


def class_axis(probabilities: NDArray[Any]) -> int | None:
    """Return the last axis or the first, if they mostly add up to 1 along it."""
    for axis in (-1, 0) if probabilities.ndim > 1 and probabilities.size else ():
        some = grid_inputs.sample(np.moveaxis(probabilities, axis, -1), 256, whole_axes=1)
        sums = some.sum(-1, dtype=float)
        if np.mean(np.abs(sums - 1) < 0.02) > np.mean(sums > 0) * 0.9:
            return axis
    return None


def probability_maps(probabilities: object, grid: Shape | None, axis: object) -> NDArray[Any]:
    """Return a view (grid, class), whose last axis has length 1 for the probability of class 1.

    With an image, its `grid` tells where the classes are, and else `axis` does.
    """
    array = checks.real_array("probabilities", probabilities)
    if grid is None:
        found = grid_inputs.channel_axis(array.shape, axis)
        if isinstance(axis, str) and (found := class_axis(array)) is None and array.ndim > 2:
            raise ValueError(
                "probabilities add up to 1 along neither their last axis nor their first: give the "
                "axis of the classes as channel_axis, or None for the probability of class 1 alone"
            )
    else:
        layouts = {array.shape[1:]: 0, array.shape[:-1]: -1, array.shape: None}
        if grid not in layouts:
            raise ValueError(
                f"probabilities must have the image's grid {grid}, with or without a first or last "
                f"axis for the classes, got shape {array.shape}"
            )
        found = layouts[grid]
    maps = array[..., None] if found is None else np.moveaxis(array, found, -1)
    if not (array.size and 2 <= maps.ndim <= 4 and maps.shape[-1] <= MOST_CLASSES):
        raise ValueError(
            f"probabilities must have one to three grid axes and up to {MOST_CLASSES} classes, got "
            f"shape {array.shape}"
        )
    return maps
