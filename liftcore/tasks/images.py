"""Checks and normalises the images that tasks take."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks, grid_inputs
from liftcore.runtime.cpu import Cpu
from liftcore.tasks import scales
from liftcore.tasks.fields import nearest_known

Planes = NDArray[np.float32]  # (3, height, width)
Mask = NDArray[np.bool_]  # true for the pixels that take part


def image_channels(name: str, image: object) -> NDArray[Any]:
    """Return a view (height, width, 1 or 3). An alpha channel is left out."""
    array = checks.holed_array(name, checks.true_colours(image))
    if array.size == 0 or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= 4)):
        raise ValueError(
            f"{name} must be an image of shape (height, width) or (height, width, 1 to 4 "
            f"channels), got {array.shape}"
        )
    return array[..., None] if array.ndim == 2 else array[..., : 1 if array.shape[2] < 3 else 3]


def refuse_unless_finite(names: Iterable[str], views: Iterable[NDArray[Any]]) -> None:
    """This reads every pixel, so it comes after the check of the memory."""
    for name, view in zip(names, views, strict=True):
        checks.finite_array(name, view[..., 0] if view.shape[2] == 1 else view)


def image_pair(named: dict[str, object]) -> list[NDArray[Any]]:
    first, second = (image_channels(*item) for item in named.items())
    sizes = first.shape[:2], second.shape[:2]
    if sizes[0] != sizes[1]:
        raise ValueError("{} and {} must have one size, got {} and {}".format(*named, *sizes))
    return [first, second]


def known_pixels(name: str, image: NDArray[Any], mask: object) -> Mask | None:
    """Return where an image has values and lies within its mask, or None if that is everywhere."""
    try:
        known = grid_inputs.grid_mask(mask, image.shape[:2])
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}_{error}") from None
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        inside = np.True_ if known is None else known[..., None]
        channels = 0 if image.shape[2] == 1 else slice(None)
        wrong = (np.isinf(image) & inside)[..., channels]
        checks.refuse(name, image[..., channels], wrong, "finite or NaN")
        known = (np.isfinite(image) & inside).all(2)
    if known is not None and not known.any():
        raise ValueError(f"{name} has no pixel left: all are NaN or outside its mask")
    return None if known is None or known.all() else known


def filled_in(image: NDArray[Any], known: Mask | None) -> NDArray[Any]:
    """Give each unknown pixel the nearest known one's value, so that windows may reach it."""
    return image if known is None else nearest_known(image, known)


def reduced(planes: NDArray[Any], factor: int) -> NDArray[Any]:
    """Return the means of square blocks along the last two axes, without the incomplete ones."""
    if factor == 1:
        return planes
    *count, height, width = planes.shape
    means = np.empty((*count, height // factor, width // factor), np.float32)
    _launch("reduce_planes", _floats(planes), math.prod(count), height, width, factor, means)
    return means


def window_means(planes: NDArray[Any], side: int, threads: int = 1) -> NDArray[np.float32]:
    """Return the means over squares of an odd side in the last two axes, mirrored at borders."""
    (*count, height, width), means = planes.shape, np.empty(planes.shape, np.float32)
    arguments = _floats(planes), math.prod(count), height, width, side // 2, means
    _launch("average_windows", *arguments, threads=threads)
    return means


def _floats(planes: NDArray[Any]) -> NDArray[np.float32]:
    return np.require(planes, np.float32, ["C", "A"])


def _launch(kernel: str, *arguments: Any, threads: int = 1) -> None:
    Cpu(threads).kernels("images/planes").launch(kernel, *arguments)


def enlarged(values: NDArray[np.generic], factor: float, grid: tuple[int, ...]) -> NDArray[Any]:
    """Repeat the values along the last two axes. The last ones cover any incomplete blocks."""
    for axis in -1, -2:
        index = np.minimum((np.arange(grid[axis]) / factor).astype(np.intp), values.shape[axis] - 1)
        values = values.take(index, axis)
    return values


def _samples(arrays: tuple[NDArray[Any], ...]) -> NDArray[np.float64]:
    step = max(int((sum(array.size for array in arrays) / 60_000) ** 0.5), 1)
    return np.concatenate([array[::step, ::step].ravel() for array in arrays], dtype=np.float64)


def joint_range(*arrays: NDArray[Any]) -> scales.Range:
    """Return the usual range of several images, from a sample."""
    usual = scales.usual_range(_samples(arrays))
    if usual.span:
        return usual
    # Sparse dots on a plain ground.
    return scales.Range(min(float(a.min()) for a in arrays), max(float(a.max()) for a in arrays))


def normalised_planes(
    *arrays: NDArray[Any], spare: int = 0, threads: int = 1
) -> list[NDArray[np.float32]]:
    """Return planes (3, height, width) whose joint range, outliers aside, is 0 to 255.

    The range comes from the values, not from the type, so 12-bit data and floats of any scale
    behave like 8-bit data. If one image is grey, all become grey. `spare` planes follow, unfilled.
    """
    if len({array.shape[2] for array in arrays}) > 1:
        arrays = tuple(array.mean(2, keepdims=True, dtype=np.float64) for array in arrays)
    low, high = np.quantile(scales.usual_values(_samples(arrays)), [0.001, 0.999])
    if low == high:
        low, high = joint_range(*arrays)

    def scaled(values: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            values -= low
            values /= (high - low) / 255 or 1
        return values.clip(-1e6, 1e6, out=values)

    def planes_of(array: NDArray[Any]) -> NDArray[np.float32]:
        planes = Cpu.empty((3 + spare, *array.shape[:2]), np.float32)
        if array.dtype == np.uint8:
            table, image = _floats(scaled(np.arange(256.0))), np.ascontiguousarray(array)
            _launch("look_up_planes", image, *array.shape, table, planes, threads=threads)
            return planes
        for start in range(0, len(array), rows := 2**14 // array.shape[1] + 1):  # in the cache
            part = array[start : start + rows].transpose(2, 0, 1).astype(np.float64, order="C")
            planes[:3, start : start + rows] = scaled(part)
        return planes

    return [*map(planes_of, arrays)]


def edge_weights(
    planes: NDArray[np.float32], weight: float, least: float, extra: float
) -> list[NDArray[np.float64]]:
    """Return the weights along y and x. A jump is cheap where there is a colour edge."""
    contrasts = (np.abs(np.diff(planes, axis=axis)).max(0) for axis in (1, 2))
    return [np.float64(weight) * (least + extra * np.exp(contrast / -10)) for contrast in contrasts]
