# Thin wrappers over csrc. Callers pass C-contiguous arrays of the documented types and sizes.
import threading

import numpy

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t, uintptr_t
from libc.string cimport memcpy
from libcpp cimport bool as cpp_bool


cdef extern from "common/team.hpp" namespace "liftcore":
    cdef struct Control:
        int threads
        cpp_bool (*should_stop)(void*) noexcept nogil
        void* context


cdef void* address(array) except? NULL:
    if array is None:
        return NULL
    if not array.flags.c_contiguous or not array.flags.aligned:
        raise ValueError("kernels take aligned C-contiguous arrays")
    return <void*><uintptr_t>array.ctypes.data


cdef copy_struct(void* target, size_t size, twin):
    """From its ctypes twin."""
    cdef bytes data = bytes(twin)
    if <size_t>len(data) != size:
        raise ValueError("a struct differs from its twin")
    memcpy(target, <char*>data, size)


cdef class Call:
    """One call without the GIL. Signal handlers still run, and an exception of theirs stops it."""

    cdef Control control
    cdef object error

    def __cinit__(self, int threads, *_):
        self.control.threads = threads
        self.control.context = <void*>self
        self.control.should_stop = NULL
        if threading.current_thread() is threading.main_thread():
            self.control.should_stop = signal_raised

    cdef finish(self):
        if self.error is not None:
            error, self.error = self.error, None
            raise error


cdef cpp_bool signal_raised(void* call) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call>call).error = error
        return True
    return False
