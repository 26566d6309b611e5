"""Launches the element-wise operations and the reductions of csrc/arrays/arrays.cu."""

from __future__ import annotations

import enum
import functools
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.device import Kernels

UNIT = "arrays/arrays"
ArrayLayout = struct_type(f"{UNIT}.cu", "ArrayLayout")
ArrayOperands = struct_type(f"{UNIT}.cu", "ArrayOperands")

# The position is the ValueType. NumPy has no bfloat16, so two raw bytes stand for it.
BFLOAT16 = np.dtype("V2")
TYPES = [
    *map(
        np.dtype,
        ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"],
    ),
    BFLOAT16,
]
STORED_TYPES = [*map(np.dtype, ["?", "u1", "u2", "i4", "i8", "f4", "f8", "c8", "c16"])]
MOST_AXES = 8

Operation = enum.IntEnum(
    "Operation",
    "COPY ADD SUBTRACT MULTIPLY DIVIDE NEGATIVE SQUARE CONJUGATE ABSOLUTE WHERE POWER ROOT "
    "LOGARITHM MAXIMUM MINIMUM LESS LESS_EQUAL EQUAL NOT_EQUAL LOOK_UP",
    start=0,
)


class Strided(NamedTuple):
    """An array's place in device memory."""

    dtype: np.dtype[np.generic]
    shape: tuple[int, ...]
    strides: tuple[int, ...]


# An array with its address, or a number with None.
Operand = tuple[Strided, int] | tuple[None, complex]


def _broadcast_strides(array: Strided | None, shape: tuple[int, ...]) -> list[int]:
    own = [] if array is None else zip(array.shape, array.strides, strict=True)
    strides = [stride * (length > 1) for length, stride in own]
    return ([0] * len(shape) + strides)[len(strides) :]


@functools.lru_cache(4096)
def _layout(
    operation: Operation, shape: tuple[int, ...], is_complex: bool, *arrays: Strided | None
) -> Struct:
    """Axes that all operands walk as one are joined, which spares the kernel its divisions."""
    lengths: list[int] = []
    steps: list[list[int]] = []
    columns = zip(shape, *(_broadcast_strides(array, shape) for array in arrays), strict=True)
    for length, *strides in reversed(list(columns)):
        if steps and strides == [step * lengths[-1] for step in steps[-1]]:
            lengths[-1] *= length
        elif length > 1:
            lengths.append(length)
            steps.append(strides)
    table = np.zeros((4, MOST_AXES), np.int64)
    table[: len(arrays), : len(steps)] = np.transpose(steps)
    assert arrays[0] is not None
    if arrays[0].dtype not in STORED_TYPES:
        raise TypeError(f"a GPU cannot store {arrays[0].dtype}")
    return ArrayLayout(
        operation=operation,
        axes=len(lengths),
        operands=len(arrays),
        is_complex=is_complex,
        type=[len(TYPES) if array is None else TYPES.index(array.dtype) for array in arrays],
        size=math.prod(shape),
        shape=lengths,
        stride=table.ravel().tolist(),
    )


def _structs(
    operation: Operation, shape: tuple[int, ...], operands: Sequence[Operand]
) -> tuple[Struct, Struct]:
    addresses, numbers, is_complex = [0] * 4, [0.0] * 8, False
    for i, (array, value) in enumerate(operands):
        if array is None:
            numbers[2 * i : 2 * i + 2] = value.real, value.imag
        else:
            addresses[i] = int(value.real)
        is_complex |= bool(i and (value.imag if array is None else array.dtype.kind == "c"))
    layout = _layout(operation, shape, is_complex, *(array for array, _ in operands))
    return layout, ArrayOperands.from_buffer_copy(struct.pack("4q8d", *addresses, *numbers))


def map_elements(kernels: Kernels, operation: Operation, *operands: Operand) -> None:
    """The first operand is the result, and the others broadcast to it."""
    assert operands[0][0] is not None
    if size := math.prod(shape := operands[0][0].shape):
        kernels.launch("map_elements", *_structs(operation, shape, operands), threads=size)


def reduce_elements(
    kernels: Kernels, operation: Operation, result: tuple[Strided, int], source: tuple[Strided, int]
) -> None:
    """`result` is packed (group, part). The groups are runs of the source, in C order."""
    (dtype, (groups, parts), _), shape = result[0], source[0].shape
    structs = _structs(operation, shape, [(Strided(dtype, (), ()), result[1]), source])
    sizes = math.prod(shape) // groups, parts, dtype.itemsize
    kernels.launch("reduce_elements", *structs, *sizes, threads=groups * parts)
