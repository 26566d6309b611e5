# Checks what kernels are given, and turns it into addresses: see arguments.py. A small solve hands
# over a hundred buffers, which would take a third of its time in Python.
import ctypes

import numpy as np

from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.declarations import NUMBERS

from cpython.object cimport PyObject_GenericSetAttr
from cpython.pycapsule cimport PyCapsule_GetPointer


# What NumPy's __array_struct__ holds.
cdef struct ArrayInterface:
    int two, axes
    char kind
    int itemsize, flags
    void *shape
    void *strides
    void *data

# A mask is an array of bool in NumPy, and of bytes in C++.
cdef dict POINTEES = {name: (np.dtype(kind),) for name, kind in NUMBERS.items()}
POINTEES["uint8_t"] += (np.dtype(np.bool_),)

cdef type HostArray = np.ndarray
cdef type Structure = <type>ctypes.Structure


cpdef address_of(buffer):
    if not isinstance(buffer, HostArray):
        return buffer.pointer
    flags = buffer.flags  # the capsule's own are lost for an array of records
    if not (flags.c_contiguous and flags.aligned):
        raise ValueError("kernels take aligned C-contiguous arrays")
    capsule = buffer.__array_struct__
    return <size_t>(<ArrayInterface*>PyCapsule_GetPointer(capsule, NULL)).data


cdef taken(dict place, tuple field, value):
    """Check a buffer or a struct, and return what stands for it in C++: an address, or itself.

    place["_on_gpu"] says where the buffers are, once there are any.
    """
    name, kind, pointer = field[0], field[1], field[2]
    if pointer and (isinstance(value, HostArray) or isinstance(value, DeviceArray)):
        dtypes = POINTEES.get(kind)
        if dtypes is not None and value.dtype not in dtypes:
            raise TypeError(f"{name} must hold {kind}, got {value.dtype}")
        on_gpu, value = not isinstance(value, HostArray), address_of(value)
    elif isinstance(value, Structure) and type(value).__name__ == kind:
        on_gpu = value._on_gpu
    elif value is None and pointer:
        return 0
    else:
        wanted = f"buffer of {kind}" if pointer else kind
        raise TypeError(f"{name} must be a {wanted}, got {type(value).__name__}")
    if on_gpu is not None and place.setdefault("_on_gpu", on_gpu) != on_gpu:
        raise TypeError(f"{name} must be in the memory of the {'CPU' if on_gpu else 'GPU'}")
    return value


def fill(struct, dict values):
    cdef dict members = struct.members, held = struct.__dict__
    for name, value in values.items():
        field = members.get(name)
        if field is None:
            raise AttributeError(f"{type(struct).__name__} has no field {name!r}")
        pointer, length, nested = (<tuple>field)[2:]
        if length:
            value = tuple(value)
        if pointer or nested:
            held[name] = value  # only to keep it alive: the field hides this entry
            if length:
                value = tuple([taken(held, <tuple>field, each) for each in value])
            else:
                value = taken(held, <tuple>field, value)
        PyObject_GenericSetAttr(struct, name, value)


def passed(arguments, list references, bint on_gpu, kernel):
    cdef list values = list(arguments)
    cdef dict place = {"_on_gpu": on_gpu}
    for index, field, layout in references:
        value = taken(place, <tuple>field, values[index])
        if type(value) is layout:
            value = bytes(value) if on_gpu else ctypes.addressof(value)
        elif isinstance(value, Structure):
            changed = {name for name, _ in value.members.items() ^ layout.members.items()}
            raise RuntimeError(
                f"{kernel} was compiled with another {field.type}, which differs in "
                f"{', '.join(sorted(changed)) or 'the order of its fields'}: build liftcore again"
            )
        values[index] = value
    return values
