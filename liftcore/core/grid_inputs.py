"""Checks for the arguments that describe a cost volume on a grid."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.regularizers import Regularizer, strength_of
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cuda.foreign import ForeignArray, foreign_array

Shape = tuple[int, ...]
ChannelAxis = int | Literal["auto"] | None

# Keeps the integer range of message passing useful.
MOST_LABELS = 2**20


def long_axes(grid: Sequence[int]) -> list[int]:
    """Return the axes along which there are differences, as x, y and z; at least one."""
    return [axis for axis in reversed(range(len(grid))) if grid[axis] > 1] or [0]


def cost_volume(cost: object) -> NDArray[Any] | ForeignArray:
    """Check the type and shape alone: the pass that finds the least costs checks the values."""
    array = foreign_array("cost", checks.untracked(cost)) or checks.real_array("cost", cost)
    if array.dtype.kind == "c":
        raise TypeError(f"cost must hold real numbers, got dtype {array.dtype}")
    if not 2 <= array.ndim <= 4:
        raise ValueError(
            f"cost must have 1 to 3 grid axes and then the label axis, got shape {array.shape}"
        )
    if array.size == 0:
        raise ValueError(f"cost must have no empty axis, got shape {array.shape}")
    if array.shape[-1] > MOST_LABELS:
        raise ValueError(f"cost may have {MOST_LABELS} labels at most, got shape {array.shape}")
    return array


def kernel_dtype(cost: NDArray[Any] | ForeignArray) -> np.dtype[Any]:
    """Return the smallest type that the kernels read and that holds the costs."""
    return _holding_dtype(cost.dtype)


@functools.cache
def _holding_dtype(given: np.dtype[Any]) -> np.dtype[Any]:
    holding = (dtype for dtype in (np.uint8, np.uint16, np.float32) if np.can_cast(given, dtype))
    return np.dtype(next(holding, np.float64))


def refuse_bad_costs(
    cost: Any, least: NDArray[np.float64], name: str = "cost", first_row: int = 0
) -> None:
    """Explain the first pixel whose least cost is not finite. `least` has the grid's shape."""
    if np.count_nonzero(finite := np.isfinite(least)) == least.size:
        return
    pixel = checks.first_position(~finite)
    column, pixel = on_host(cost)[pixel], (pixel[0] + first_row, *pixel[1:])
    if np.all(column == np.inf):
        raise ValueError(
            f"{name} forbids every label at pixel {pixel}: allow one, or leave the pixel out by "
            "mask"
        )
    label = checks.first_position(~(column > -np.inf))
    raise ValueError(
        f"{name} must be finite or +inf, got {checks.show(column[label])} at {(*pixel, *label)}"
    )


def label_values(labels: object, count: int, name: str = "labels") -> NDArray[np.float64]:
    if labels is None:
        return np.arange(count, dtype=np.float64)
    values = checks.finite_array(name, labels).astype(np.float64)
    if values.shape != (count,):
        raise ValueError(
            f"{name} must have one value for each of the {count} labels, got shape {values.shape}"
        )
    checks.refuse(name, values, np.append(False, values[1:] <= values[:-1]), "increasing")
    return values


def sample(array: NDArray[Any], count: int = 4096, whole_axes: int = 0) -> NDArray[Any]:
    """Return some elements from all over, in a time that does not grow with the array."""
    grid = array.shape[: array.ndim - whole_axes]
    places = np.random.default_rng(0).integers(math.prod(grid), size=count)
    return np.asarray(array[np.unravel_index(places, grid)])


def seems_holed(array: NDArray[Any]) -> bool:
    """Tell from a sample whether it has NaN, for an estimate of memory."""
    return bool(np.isnan(sample(array)).any())


def channel_axis(shape: Shape, axis: object) -> int | None:
    if isinstance(axis, str):
        checks.choice("channel_axis", axis, ["auto"])
        axis = -1 if len(shape) in (3, 4) and shape[-1] in (3, 4) else None
    found = None if axis is None else checks.integer("channel_axis", axis)
    if found is not None and not -len(shape) <= found < len(shape):
        raise ValueError(f"channel_axis must be an axis of shape {shape}, got {found}")
    return found


def grid_spacing(spacing: object, axes: int) -> list[float]:
    if spacing is None:
        return [1.0] * axes
    values = checks.real_array("spacing", spacing).astype(np.float64)
    if values.shape not in ((), (axes,)):
        raise ValueError(
            f"spacing must be a number, or one for each of the {axes} grid axes, "
            f"got shape {values.shape}"
        )
    checks.refuse(
        "spacing", values, ~((values >= 1e-100) & (values <= 1e100)), "in 1e-100 to 1e100"
    )
    return [float(value) for value in np.broadcast_to(values, axes)]


def relative_spacing(spacing: object, grid: Shape) -> list[float]:
    """In units of the finest one, so that a task's defaults hold in any unit of length."""
    steps = grid_spacing(spacing, len(grid))
    finest = min((s for s, length in zip(steps, grid, strict=True) if length > 1), default=steps[0])
    return [min(max(step / finest, 1), 1e100) for step in steps]


def seed_indices(name: str, seeds: object, grid: Shape, count: int) -> NDArray[Any]:
    array = checks.real_array(name, seeds)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must hold label indices, and -1 for none, got dtype bool")
    if array.shape != grid:
        raise ValueError(f"{name} must have the grid's shape {grid}, got {array.shape}")
    known = (array >= -1) & (array < count) & (array == np.floor(array))
    checks.refuse(name, array, ~known, f"a label index from 0 to {count - 1}, or -1 for none")
    return array


def label_indices(
    name: str,
    labelling: object,
    grid: Shape,
    values: NDArray[np.float64],
    inside: NDArray[np.bool_] | None,
) -> NDArray[np.int32]:
    """Integers are indices if they all can be, and all other numbers are the labels' values."""
    array = checks.real_array(name, labelling)
    if array.shape != grid:
        raise ValueError(
            f"{name} must have a label for each node, with shape {grid}, got {array.shape}"
        )
    counts = np.ones(grid, bool) if inside is None else inside
    if array.dtype.kind != "f" and np.all((array >= 0) & (array < len(values)), where=counts):
        return np.where(counts, array, 0).astype(np.int32)
    indices = ((values[:-1] + values[1:]) / 2).searchsorted(array) * counts
    near = np.abs(values[indices] - array) <= 1e-4 * np.diff(values).min(initial=1)
    checks.refuse(
        name, array, counts & ~near, f"among the labels, or an index from 0 to {len(values) - 1}"
    )
    return np.asarray(indices, np.int32)


def grid_mask(mask: object, grid: Shape) -> NDArray[np.bool_] | None:
    if mask is None:
        return None
    array = checks.real_array("mask", mask)
    if array.shape != grid:
        raise ValueError(f"mask must have the grid's shape {grid}, got {array.shape}")
    checks.refuse("mask", array, np.isnan(array), "true or false")
    return np.ascontiguousarray(array != 0)


def weights_by_axis(regularizer: Regularizer, grid: Shape) -> list[NDArray[Any]]:
    """Return each axis's weights with their shapes checked; shared weights are the same object."""
    name, weight = strength_of(regularizer)
    if isinstance(weight, float):
        return [np.array(weight)] * len(grid)
    parts = per_axis_parts(name, weight, grid, len(grid))
    if parts is None:
        array = checks.real_array(name, weight)
        if array.shape not in ((), grid):
            raise ValueError(
                f"{name} must be a number, have the grid's shape {grid} or, with isotropic=False, "
                f"have one entry for each axis; got shape {array.shape}"
            )
        return [array] * len(grid)
    if regularizer.isotropic and len(grid) > 1:
        needed = f"{type(regularizer).__name__}(..., isotropic=False)"
        raise ValueError(f"{name} has one entry for each axis, which needs {needed}")
    for axis, part in enumerate(parts):
        edges = tuple(length - (other == axis) for other, length in enumerate(grid))
        if part.shape not in ((), grid, edges):
            raise ValueError(
                f"{name}[{axis}] must be a number or have shape {grid} or {edges}, got {part.shape}"
            )
    return parts


def per_axis_parts(name: str, weight: object, grid: Shape, count: int) -> list[NDArray[Any]] | None:
    if isinstance(weight, list | tuple):
        entries = weight
    else:
        array = checks.real_array(name, weight)
        entries = list(array) if array.shape[:1] == (count,) else []
    if len(entries) != count:
        return None
    parts = [checks.real_array(name, entry) for entry in entries]
    # Entries of one axis fewer are the rows of a weight per pixel.
    return parts if all(part.ndim in (0, len(grid)) for part in parts) else None


def own_weights(parts: list[NDArray[Any]], grid: Shape) -> list[NDArray[np.float64]]:
    """Copy the weights to float64, padded to the grid. Those of no edge become zero."""
    if len(parts) > 1 and all(part is parts[0] for part in parts) and parts[0].shape in ((), grid):
        return [checks.weights("weight", parts[0]).astype(np.float64, order="C")] * len(parts)
    copies = []
    for axis, part in enumerate(parts):
        checks.weights("weight", part)
        copy = np.zeros(grid) if part.ndim else np.array(part, np.float64)
        if part.ndim:
            edges = (*[slice(None)] * axis, slice(grid[axis] - 1))
            copy[edges] = part[edges]
        copies.append(copy)
    return copies
