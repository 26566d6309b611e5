"""The functions of scipy.fft that the solvers use, for a GpuArray."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = Any  # a GpuArray


def _resized(values: Array, axes: Sequence[int], lengths: Sequence[int], dtype: Any) -> Array:
    """Return a packed copy with these axes last, cut or filled with zeros to their lengths."""
    moved = np.moveaxis(values, tuple(axes), tuple(range(-len(axes), 0)))
    result = values.new((*moved.shape[: -len(axes)], *lengths), dtype)
    shared = tuple(slice(min(pair)) for pair in zip(moved.shape, result.shape, strict=True))
    if result[shared].size < result.size:
        result[...] = 0
    result[shared] = moved[shared]
    return result


def _executed(source: Array, target: Array, axes: Sequence[int], inverse: bool) -> Array:
    shape = max(source.shape, target.shape)[-len(axes) :]
    batch = math.prod(source.shape[: -len(axes)])
    if math.prod(shape) == 1:
        target[...] = source
    else:
        # Axes of length one change nothing, but the last is the one that a real transform halves.
        shape = (*(length for length in shape[:-1] if length > 1), shape[-1])
        plan = source.device.fft_plan(shape, batch, (source.dtype, target.dtype))
        plan.run(source.buffer(), target.buffer(), inverse)
    return np.moveaxis(target, tuple(range(-len(axes), 0)), tuple(axes))


def _lengths(values: Array, axes: Sequence[int]) -> list[int]:
    return [values.shape[axis] for axis in axes]


def _complex_type(values: Array) -> np.dtype[Any]:
    return np.result_type(values.dtype, np.complex64)


def _complex(
    inverse: bool, values: Array, *, axes: Sequence[int], norm: str = "", overwrite_x: bool = False
) -> Array:
    lengths = _lengths(values, axes)
    copy = _resized(values, axes, lengths, _complex_type(values))
    result = _executed(copy, copy, axes, inverse)
    if norm or inverse:
        copy *= math.prod(lengths) ** (-0.5 if norm else -1)
    return result


fftn, ifftn = functools.partial(_complex, False), functools.partial(_complex, True)


def rfftn(values: Array, s: Sequence[int] = (), axes: Sequence[int] = ()) -> Array:
    source = _resized(values, axes, s or _lengths(values, axes), values.dtype)
    target = values.new((*source.shape[:-1], source.shape[-1] // 2 + 1), _complex_type(values))
    return _executed(source, target, axes, False)


def irfftn(
    values: Array, s: Sequence[int], axes: Sequence[int], overwrite_x: bool = False
) -> Array:
    source = _resized(values, axes, (*s[:-1], s[-1] // 2 + 1), values.dtype)
    source *= 1 / math.prod(s)
    target = values.new((*source.shape[:-1], s[-1]), values.real.dtype)
    return _executed(source, target, axes, True)


@functools.lru_cache(64)
def _twiddles(length: int, inverse: bool, orthonormal: bool, dtype: np.dtype[Any]) -> NDArray[Any]:
    scales = np.full(length, math.sqrt(2 / length) if orthonormal else 2.0)
    scales[0] /= math.sqrt(2) if orthonormal else 1
    if inverse and not orthonormal:
        scales[:], scales[0] = 1 / length, 0.5 / length
    return np.asarray(scales * np.exp(-0.5j * np.pi * np.arange(length) / length), dtype)


def _cosines(
    inverse: bool, values: Array, *, axis: int, n: int | None = None, norm: str = ""
) -> Array:
    """The DCT-II, as the Fourier transform of the even samples followed by the odd ones backwards.

    Its inverse is the transpose with other scales. See Makhoul, "A Fast Cosine Transform in One
    and Two Dimensions" (1980).
    """
    length, dtype = n or values.shape[axis], _complex_type(values)
    twiddles = values.device.resident(_twiddles(length, inverse, bool(norm), dtype))
    evens, lines = (length + 1) // 2, np.moveaxis(values, axis, -1)
    if lines.shape[-1] != length:
        lines = _resized(values, [axis], [length], values.dtype)
    waves, result = values.new(lines.shape, dtype), values.new(lines.shape, values.dtype)
    if inverse:
        np.multiply(lines, twiddles, out=waves)
        _executed(waves, waves, [-1], False)
        result[..., ::2], result[..., 1::2] = waves[..., :evens], waves[..., : evens - 1 : -1]
    else:
        waves[..., :evens], waves[..., : evens - 1 : -1] = lines[..., ::2], lines[..., 1::2]
        np.multiply(_executed(waves, waves, [-1], False), twiddles, out=result)  # the real part
    return np.moveaxis(result, -1, axis)


def _all_cosines(
    inverse: bool, values: Array, *, axes: Sequence[int], norm: str = "", overwrite_x: bool = False
) -> Array:
    for axis in axes:
        values = _cosines(inverse, values, axis=axis, norm=norm)
    return values


dct, idct = functools.partial(_cosines, False), functools.partial(_cosines, True)
dctn, idctn = functools.partial(_all_cosines, False), functools.partial(_all_cosines, True)
