"""A strided array on a GPU that NumPy's functions accept, so that one text serves both devices.

It has what the solvers' outer loops and the operators use, and refuses the rest. Nothing reaches
the host but through `download`, `item` or a conversion to a number.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import arithmetic, phantoms
from liftcore.runtime.cuda.arithmetic import Operand, Operation, Strided

UFUNCS = {
    np.add: Operation.ADD,
    np.subtract: Operation.SUBTRACT,
    np.multiply: Operation.MULTIPLY,
    np.divide: Operation.DIVIDE,
    np.negative: Operation.NEGATIVE,
    np.square: Operation.SQUARE,
    np.conjugate: Operation.CONJUGATE,
    np.absolute: Operation.ABSOLUTE,
    np.power: Operation.POWER,
    np.sqrt: Operation.ROOT,
    np.log: Operation.LOGARITHM,
    np.maximum: Operation.MAXIMUM,
    np.minimum: Operation.MINIMUM,
    np.less: Operation.LESS,
    np.less_equal: Operation.LESS_EQUAL,
    np.equal: Operation.EQUAL,
    np.not_equal: Operation.NOT_EQUAL,
}
MIRRORED = {np.greater: np.less, np.greater_equal: np.less_equal}
ON_BOOLEANS = {np.bitwise_and: np.minimum, np.bitwise_or: np.maximum}

# A thread of a reduction joins this many elements.
REDUCED_RUN = 64

Axes = int | tuple[int, ...] | None


@functools.cache
def _result_type(ufunc: Any, *kinds: Any) -> np.dtype[Any]:
    samples = (np.ones(1, kind) if isinstance(kind, np.dtype) else kind(1) for kind in kinds)
    return np.dtype(ufunc(*samples).dtype)


def _kind(value: Any) -> Any:
    return value.dtype if isinstance(value, GpuArray | np.ndarray) else type(value)


class GpuArray(np.lib.mixins.NDArrayOperatorsMixin):
    """`owner` keeps the memory alive. `device` is the Cuda that lends memory to the results."""

    functions: ClassVar[dict[Any, Callable[..., Any]]] = {}  # see array_functions.py

    def __init__(self, device: Any, phantom: NDArray[Any], owner: object) -> None:
        self.device, self.phantom, self._owner = device, phantom.view(phantoms.Phantom), owner
        self.shape, self.dtype = phantom.shape, phantom.dtype
        self.ndim, self.size, self.itemsize = phantom.ndim, phantom.size, phantom.itemsize
        self._operand = Strided(self.dtype, self.shape, phantom.strides), phantom.ctypes.data

    def viewed(self, phantom: NDArray[Any]) -> GpuArray:
        return GpuArray(self.device, phantom, self._owner)

    def new(self, shape: tuple[int, ...], dtype: DTypeLike) -> GpuArray:
        array: GpuArray = self.device.temporary(shape, dtype)
        return array

    def packed(self) -> GpuArray:
        return self if self.phantom.flags.c_contiguous else self.copy()

    def buffer(self) -> DeviceArray:
        """Return it for a kernel. That is a copy, unless it is packed."""
        array = self.packed()
        return DeviceArray(self.device.gpu, array._operand[1], self.shape, self.dtype, array)

    def download(self) -> NDArray[Any]:
        return self.buffer().download() if self.size else np.empty(self.shape, self.dtype)

    def item(self) -> Any:
        return self.download().item()

    def __float__(self) -> float:
        return float(self.item())

    def __bool__(self) -> bool:
        return bool(self.item())

    def __array__(self, *_: object, **__: object) -> NDArray[Any]:
        raise TypeError("an array on a GPU reaches the host only by its download()")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[GpuArray]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> GpuArray:
        return self.viewed(phantoms.sliced(self.phantom, index))

    def __setitem__(self, index: Any, values: Any) -> None:
        if isinstance(values, np.ndarray) and values.size != 1:
            values = self.device.placed(values)
        target = self[index]
        if not (isinstance(values, GpuArray) and values._operand == target._operand):
            target.assign(Operation.COPY, values)

    def assign(self, operation: Operation, *inputs: Any) -> GpuArray:
        """Overwrite it with the operation's result."""
        shape = np.broadcast_shapes(self.shape, *(getattr(value, "shape", ()) for value in inputs))
        if math.prod(shape) != self.size:
            raise ValueError(f"cannot write shape {shape} to an array of shape {self.shape}")
        inputs = tuple(value.copy() if self._clashes(value) else value for value in inputs)
        kernels = self.device.kernels(arithmetic.UNIT)
        arithmetic.map_elements(kernels, operation, self._operand, *map(_as_operand, inputs))
        return self

    def _clashes(self, value: object) -> bool:
        """Whether one thread would write what another reads."""
        return (
            isinstance(value, GpuArray)
            and value._owner is self._owner
            and value._operand != self._operand
            and np.may_share_memory(self.phantom, value.phantom)
        )

    def __array_ufunc__(
        self,
        ufunc: Any,
        method: str,
        *inputs: Any,
        out: tuple[GpuArray] | None = None,
        where: Any = True,
        dtype: DTypeLike | None = None,
    ) -> Any:
        dtype = np.dtype(dtype or _result_type(ufunc, *map(_kind, inputs)))
        if ufunc in MIRRORED:
            ufunc, inputs = MIRRORED[ufunc], inputs[::-1]
        ufunc = ON_BOOLEANS.get(ufunc, ufunc) if dtype.kind == "b" else ufunc
        if method != "__call__" or ufunc not in UFUNCS or (out and type(out[0]) is not GpuArray):
            return NotImplemented
        if ufunc is np.divide and np.iscomplexobj(inputs[1]):
            return NotImplemented
        if out and where is True:
            return out[0].assign(UFUNCS[ufunc], *inputs)
        shape = np.broadcast_shapes(*(getattr(value, "shape", ()) for value in inputs))
        result = self.new(shape, dtype).assign(UFUNCS[ufunc], *inputs)
        return out[0].assign(Operation.WHERE, where, result, out[0]) if out else result

    def __array_function__(self, function: Any, _: object, arguments: Any, options: Any) -> Any:
        own = self.functions.get(function)
        return NotImplemented if own is None else own(self, *arguments, **options)

    def astype(self, dtype: DTypeLike) -> GpuArray:
        return self.new(self.shape, dtype).assign(Operation.COPY, self)

    def copy(self) -> GpuArray:
        return self.astype(self.dtype)

    def conj(self) -> GpuArray:
        return (
            self.new(self.shape, self.dtype).assign(Operation.CONJUGATE, self)
            if self.dtype.kind == "c"
            else self
        )

    def clip(self, lower: Any, upper: Any) -> Any:
        return np.minimum(np.maximum(self, lower), upper)

    @property
    def real(self) -> GpuArray:
        return self.viewed(self.phantom.real)

    @property
    def imag(self) -> GpuArray:
        assert self.dtype.kind == "c"
        return self.viewed(self.phantom.imag)

    def transpose(self, *axes: int) -> GpuArray:
        return self.viewed(self.phantom.transpose(*axes))

    def swapaxes(self, first: int, second: int) -> GpuArray:
        return self.viewed(self.phantom.swapaxes(first, second))

    def reshape(self, *shape: Any) -> GpuArray:
        """It is a view if the array is packed, or if axes are only split."""
        shape = np.broadcast_to(0, self.size).reshape(*shape).shape
        ends, wanted = ({1, *itertools.accumulate(s, operator.mul)} for s in (self.shape, shape))
        array = self if ends <= wanted else self.packed()
        return array.viewed(array.phantom.reshape(shape))

    def repeat(self, count: int, axis: int) -> GpuArray:
        before, after = self.shape[: axis % self.ndim + 1], self.shape[axis % self.ndim + 1 :]
        spread = self.new((*before, count, *after), self.dtype)
        spread[...] = self.reshape(*before, 1, *after)
        return spread.reshape(*before[:-1], -1, *after)

    def _reduced(self, operation: Operation, axis: Axes, dtype: DTypeLike) -> GpuArray:
        joined = range(self.ndim) if axis is None else np.ravel(axis) % self.ndim
        kept = [a for a in range(self.ndim) if a not in joined]
        shape, source = tuple(self.shape[a] for a in kept), self.transpose(*kept, *joined)
        if not self.size:
            return self.new(shape, dtype).assign(Operation.COPY, 0)
        groups, kernels = math.prod(shape), self.device.kernels(arithmetic.UNIT)
        while True:
            parts = -(-source.size // groups // REDUCED_RUN)
            result = self.new((groups, parts), np.result_type(dtype, float) if parts > 1 else dtype)
            arithmetic.reduce_elements(kernels, operation, result._operand, source._operand)
            if parts == 1:
                return result.reshape(shape)
            source = result

    def sum(self, axis: Axes = None) -> GpuArray:
        return self._reduced(Operation.ADD, axis, self.dtype if self.dtype.kind in "fc" else "i8")

    def mean(self) -> Any:
        return self.sum() / self.size

    def max(self, axis: Axes = None) -> GpuArray:
        return self._reduced(Operation.MAXIMUM, axis, self.dtype)

    def any(self) -> GpuArray:
        return np.not_equal(self, 0).max()


def _as_operand(value: Any) -> Operand:
    if isinstance(value, GpuArray):
        return value._operand
    if np.size(value) != 1:
        raise TypeError(f"an array of shape {np.shape(value)} is on the host, and not on the GPU")
    return None, complex(np.asarray(value).item())
