"""Argument checks. Each error names the argument, the value and the rule."""

from __future__ import annotations

import cmath
import math
import numbers
import os
from collections.abc import Sequence
from typing import Any, SupportsInt, cast

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from liftcore.runtime import machine
from liftcore.runtime.cuda.foreign import foreign_array

INDIRECT_MODES = "P", "PA", "CMYK", "YCbCr", "LAB", "HSV"

# NumPy's codes for bool, the integers, and the floats up to float64.
PLAIN_TYPES = "?bBhHiIlLqQefd"


def real_array(name: str, value: object) -> NDArray[Any]:
    """Return `value` as an array of real numbers, in host memory, copying only if it must."""
    return number_array(name, value, may_be_complex=False)


def holed_array(name: str, value: object, may_be_complex: bool = False) -> NDArray[Any]:
    """For data in which NaN marks a missing value, as a masked one then does."""
    return number_array(name, value, may_be_complex, masked_as_nan=True)


def finite_array(name: str, value: object, may_be_complex: bool = False) -> NDArray[Any]:
    array = number_array(name, value, may_be_complex)
    if array.dtype.kind in "fc":
        refuse(name, array, ~np.isfinite(array), "finite")
    return array


def number_array(
    name: str, value: object, may_be_complex: bool = True, masked_as_nan: bool = False
) -> NDArray[Any]:
    if type(value) is np.ndarray and value.dtype.char in PLAIN_TYPES:
        return value
    if type(value) is float:
        return np.array(value)
    value = untracked(value)
    if reason := getattr(value, "_why_not_one_image", lambda: None)():
        raise ValueError(f"{name} {reason}")
    if on_gpu := foreign_array(name, value):
        value = on_gpu.download()
    # The first use of np.ma imports it, which plain arrays should not pay for.
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and np.ma.is_masked(value):
        if not masked_as_nan or value.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} is a masked array, whose mask would be lost: call .filled() on it"
            )
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    _require_room_to_load(name, value)
    try:
        lends_only = hasattr(value, "__dlpack__") and not hasattr(value, "__array__")
        array = np.from_dlpack(cast(Any, value)) if lends_only else np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" + "c" * may_be_complex:
        found = type(value).__name__ if array.ndim == 0 else f"dtype {array.dtype}"
        if isinstance(value, str | os.PathLike):
            found += ": liftcore.io.read opens a file"
        elif hasattr(value, "solution"):
            found += ": pass its .solution"
        raise TypeError(f"{name} must hold {'' if may_be_complex else 'real '}numbers, got {found}")
    if array.dtype.char in "gG":  # few of SciPy's routines take long doubles
        with np.errstate(over="ignore"):
            return array.astype(complex if array.dtype.kind == "c" else float)
    return array


def _require_room_to_load(name: str, value: object) -> None:
    """Check the size of an array that is computed or read on demand, as by Dask, Zarr or h5py."""
    dtype = getattr(value, "dtype", None)
    held = isinstance(value, np.ndarray | np.generic) or hasattr(value, "_why_not_one_image")
    if held or not isinstance(dtype, np.dtype):
        return
    shape = tuple(getattr(value, "shape", ()))
    if not math.isnan(count := math.prod(shape)):  # Dask may not know it
        # Dask holds the chunks and the whole at once.
        needed, what = 2 * int(count) * dtype.itemsize, f"loading {name} of shape {shape}"
        machine.require_memory(needed, what, "take a part of it")


def untracked(value: Any) -> Any:
    """NumPy refuses a PyTorch tensor that records gradients, or whose floats it lacks."""
    if not (hasattr(value, "detach") and hasattr(value, "resolve_conj")):
        return value
    tensor = value.detach().resolve_conj().resolve_neg()
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor


def true_colours(image: object) -> object:
    """Convert a PIL image whose numbers are not colours."""
    if isinstance(image, Image.Image) and image.mode in INDIRECT_MODES:
        return image.convert("RGBA").convert("RGB")
    return image


def first_position(where: NDArray[np.bool_]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(where), where.shape))


def refuse(name: str, array: NDArray[Any], wrong: NDArray[np.bool_], rule: str) -> None:
    """Raise for the first element of `array` at which `wrong` holds."""
    if np.count_nonzero(wrong):
        position = first_position(wrong)
        place = f" at {position}" if position else ""
        raise ValueError(f"{name} must be {rule}, got {show(array[position])}{place}")


def known_values(name: str, array: NDArray[Any], channel_axis: int | None) -> NDArray[np.bool_]:
    """Return where data that may have holes is not NaN. Its squares must not overflow."""
    refuse(name, array, np.abs(array) >= 1e100, "NaN or below 1e100 in size")
    known: NDArray[np.bool_] = ~np.isnan(array)
    channels = known[None] if channel_axis is None else np.moveaxis(known, channel_axis, 0)
    if not all(channel.any() for channel in channels):
        raise ValueError(f"{name} must have a value that is not NaN, in each channel")
    return known


def indices(name: str, array: NDArray[Any], counts: int | Sequence[int], rule: str) -> None:
    """Raise unless all are whole numbers from 0 to below `counts`, which broadcasts."""
    fits = (array >= 0) & (array < np.asarray(counts)) & (array == np.floor(array))
    refuse(name, array, ~fits, rule)


def show(number: complex) -> str:
    return "NaN" if cmath.isnan(number) else f"{number:g}"


def weights(name: str, value: object) -> NDArray[Any]:
    array = real_array(name, value)
    if array.ndim or not 0 <= array.item() < math.inf:
        refuse(name, array, ~(np.isfinite(array) & (array >= 0)), "finite and not negative")
    return array


def weight(name: str, value: object) -> float:
    return float(weights(name, number(name, value)))


def number(name: str, value: object) -> float:
    """Return a real number that is not negative; infinity is allowed."""
    if type(value) is float and value >= 0:
        return value
    value = listed(value) if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be 0 or more, got {show(float(value))}")
    return float(value)


def integer(name: str, value: object, least: int | None = None) -> int:
    """Return a whole number; 1e4 counts as one."""
    if type(value) is int and (least or 0) <= value < 2**63:
        return value
    value = listed(value) if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    whole = int(cast(SupportsInt, value))
    if least is not None and whole < least:
        raise ValueError(f"{name} must be {least} or more, got {value}")
    return whole


def listed(value: Any) -> Any:
    """Turn an array or a tensor into a list, or its number, and leave all else."""
    return value.tolist() if hasattr(value, "tolist") else value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of_kinds(name: str, value: object, kinds: Sequence[type]) -> type:
    for kind in kinds:
        if isinstance(value, kind):
            return kind
    names = " or ".join(kind.__name__ for kind in kinds)
    found = type(value).__name__
    if isinstance(value, type):
        found = f"the class {value.__name__} itself: call it with its arguments"
    raise TypeError(f"{name} must be a liftcore.{names}, got {found}")


def choice(name: str, value: object, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
