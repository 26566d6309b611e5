"""Borrows and lends device memory by DLPack."""

from __future__ import annotations

import ctypes
from typing import Any

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda import phantoms

CUDA_DEVICE_TYPES = 2, 13  # device memory, and managed memory
LEGACY_STREAM = 1
KINDS = {0: "i", 1: "u", 2: "f", 4: "bfloat", 5: "c", 6: "b"}


class Tensor(ctypes.Structure):
    """DLTensor, with which a DLManagedTensor begins."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("device_type", ctypes.c_int32),
        ("device_id", ctypes.c_int32),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("byte_offset", ctypes.c_uint64),
    )


_contents = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def is_on_gpu(value: Any) -> bool:
    where = None if isinstance(value, type) else getattr(value, "__dlpack_device__", None)
    return where is not None and where()[0] in CUDA_DEVICE_TYPES


def borrowed(value: Any) -> tuple[object, dict[str, Any]]:
    """Return the capsule, which frees the tensor when it is dropped, and its array interface.

    The producer makes the stream that we name wait for its own.
    """
    capsule = value.__dlpack__(stream=LEGACY_STREAM)
    tensor = Tensor.from_address(_contents(capsule, b"dltensor"))
    if tensor.code not in KINDS or tensor.lanes != 1 or tensor.bits % 8:
        raise TypeError(f"DLPack's type {tensor.code} of {tensor.bits} bits is not supported")
    size, kind = tensor.bits // 8, KINDS[tensor.code]
    return capsule, {
        "shape": tensor.shape[: tensor.ndim],
        "strides": [size * step for step in tensor.strides[: tensor.ndim]]
        if tensor.strides
        else None,
        "typestr": "bfloat16" if kind == "bfloat" else f"{kind}{size}",
        "data": ((tensor.data or 0) + tensor.byte_offset, True),
        "stream": LEGACY_STREAM,
    }


def lent(array: DeviceArray) -> object:
    """Return a capsule. NumPy makes it, since its deleter is safe in any thread and at exit."""
    capsule = phantoms.at(array.pointer, array.shape, array.dtype, owner=array).__dlpack__()
    tensor = Tensor.from_address(_contents(capsule, b"dltensor"))
    tensor.device_type, tensor.device_id = CUDA_DEVICE_TYPES[0], array.gpu.index
    return capsule
