# Calls the kernels of one build, through the table in csrc/common/registry.hpp.
import threading

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy
from libcpp cimport bool as cpp_bool
from libcpp.vector cimport vector


cdef extern from "common/registry.hpp" namespace "liftcore" nogil:
    cdef struct Control:
        int threads
        cpp_bool (*should_stop)(void*) noexcept nogil
        void* context

    cdef union Word:
        void* address

    cdef cppclass CpuKernel:
        const char* unit
        const char* name
        const char* parameters
        void call(const Word*) except +

    vector[CpuKernel]& cpu_kernels()

cdef extern from "common/cpu_features.hpp" namespace "liftcore":
    const int kLanes
    cpp_bool has_avx2()
    cpp_bool has_avx512()


LANES = kLanes


def kernel_table():
    """The kernels' units, names and parameters, in the order of the numbers that `call` takes."""
    return [(each.unit.decode(), each.name.decode(), each.parameters) for each in cpu_kernels()]


def runnable_levels():
    """The instruction sets that this processor runs, best first."""
    runs = {"avx512": has_avx512(), "avx2": has_avx2(), "portable": True}
    return [level for level in runs if runs[level]]


cdef cpp_bool signal_raised(void* errors) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<list>errors).append(error)
        return True
    return False


def call(size_t number, bytes arguments, int threads):
    """Run a kernel without the GIL. Signal handlers still run, and their exception stops it."""
    cdef list errors = []
    cdef Control control = Control(threads, NULL, <void*>errors)
    if threading.current_thread() is threading.main_thread():
        control.should_stop = signal_raised
    cdef vector[Word] words = vector[Word](len(arguments) // sizeof(Word) + 1)
    memcpy(words.data(), <char*>arguments, len(arguments))
    words.back().address = &control
    with nogil:
        cpu_kernels()[number].call(words.data())
    if errors:
        raise errors.pop()
