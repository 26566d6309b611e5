"""NumPy's functions for a GpuArray. Each is first given the array that NumPy dispatched on."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from liftcore.runtime.cuda.arithmetic import Operation
from liftcore.runtime.cuda.array import GpuArray


def _description(value: Any) -> Any:
    return value.phantom if isinstance(value, GpuArray) else value


def _inquiry(function: Any, _: GpuArray, *arguments: Any) -> Any:
    return function(*map(_description, arguments))


def _view(function: Any, _: GpuArray, array: GpuArray, *arguments: Any) -> GpuArray:
    return array.viewed(function(array.phantom, *arguments))


def _method(name: str, _: GpuArray, array: GpuArray, *arguments: Any) -> Any:
    return getattr(array, name)(*arguments)


def _zeros(like: GpuArray, shape: tuple[int, ...], dtype: DTypeLike = float) -> GpuArray:
    return like.new(shape, dtype).assign(Operation.COPY, 0)


def _where(like: GpuArray, *operands: Any) -> GpuArray:
    shape = np.broadcast_shapes(*map(np.shape, operands))
    return like.new(shape, np.result_type(*operands[1:])).assign(Operation.WHERE, *operands)


def _copy_to(_: GpuArray, target: GpuArray, source: Any, where: Any) -> None:
    target.assign(Operation.WHERE, where, source, target)


def _stack(like: GpuArray, arrays: Sequence[Any], axis: int = 0) -> Any:
    shape = (*like.shape[:axis], len(arrays), *like.shape[axis:])
    stacked: Any = like.new(shape, np.result_type(*arrays))
    for target, array in zip(np.moveaxis(stacked, axis, 0), arrays, strict=True):
        target[...] = array
    return stacked


def _pad(_: GpuArray, array: GpuArray, margins: Sequence[tuple[int, int]]) -> GpuArray:
    pairs = list(zip(array.shape, margins, strict=True))
    padded = _zeros(array, tuple(length + sum(margin) for length, margin in pairs), array.dtype)
    padded[tuple(slice(before, before + length) for length, (before, _) in pairs)] = array
    return padded


def _take(_: GpuArray, table: GpuArray, indices: GpuArray) -> GpuArray:
    """The indices are not checked."""
    assert table.dtype == np.float64 and table.ndim == 1
    first = table.packed()[0]
    return indices.new(indices.shape, table.dtype).assign(Operation.LOOK_UP, indices, first)


def _einsum(_: GpuArray, subscripts: str, first: Any, second: Any) -> Any:
    """Only a product that is summed over its leading axes."""
    leading = subscripts.partition("...")[0]
    assert subscripts == f"{leading}...,{leading}...->..."
    return (first * second).sum(tuple(range(len(leading))))


def register() -> None:
    functions = GpuArray.functions
    for inquiry in np.iscomplexobj, np.result_type, np.shape, np.size:
        functions[inquiry] = functools.partial(_inquiry, inquiry)
    for view in np.broadcast_to, np.moveaxis:
        functions[view] = functools.partial(_view, view)
    for method in "any", "mean", "reshape", "sum":
        functions[getattr(np, method)] = functools.partial(_method, method)
    functions |= {
        np.copyto: _copy_to,
        np.einsum: _einsum,
        np.expand_dims: lambda _, a, axis: a.viewed(np.expand_dims(a.phantom, axis)),
        np.linalg.norm: lambda _, a: np.sqrt(np.square(abs(a)).sum()),
        np.ones_like: lambda _, a: a.new(a.shape, a.dtype).assign(Operation.COPY, 1),
        np.pad: _pad,
        np.stack: _stack,
        np.take: _take,
        np.vdot: lambda _, a, b: (a.conj() * b).sum(),
        np.where: _where,
        np.zeros: _zeros,
        np.zeros_like: lambda _, a: _zeros(a, a.shape, a.dtype),
    }
