cdef extern from "vector_lifting/incumbent.hpp" namespace "liftcore" nogil:
    cdef struct VectorEnergy:
        pass

    cpp_bool local_energies(const VectorEnergy&, const int32_t*, double*, const Control&) except +
    cpp_bool fuse_labels(
        const VectorEnergy&, int32_t*, double*, const int32_t*, uint8_t*, const Control&) except +
    cpp_bool polish_labels(
        const VectorEnergy&, int32_t*, double*, uint8_t*, const Control&) except +
    cpp_bool mend_labels(const VectorEnergy&, int32_t*, int, const Control&) except +


cdef VectorEnergy energy_of(twin) except *:
    cdef VectorEnergy energy
    copy_struct(&energy, sizeof(energy), twin)
    return energy


def vector_energies(twin, const int32_t[:, ::1] labels, double[::1] local, int threads):
    cdef VectorEnergy energy = energy_of(twin)
    cdef Call call = Call(threads)
    with nogil:
        local_energies(energy, &labels[0, 0], &local[0], call.control)
    call.finish()


def vector_fuse(
    twin, int32_t[:, ::1] labels, double[::1] local, const int32_t[:, ::1] candidate,
    uint8_t[::1] fresh, int threads,
):
    cdef VectorEnergy energy = energy_of(twin)
    cdef Call call = Call(threads)
    with nogil:
        fuse_labels(energy, &labels[0, 0], &local[0], &candidate[0, 0], &fresh[0], call.control)
    call.finish()


def vector_polish(twin, int32_t[:, ::1] labels, double[::1] local, uint8_t[::1] fresh, int threads):
    cdef VectorEnergy energy = energy_of(twin)
    cdef Call call = Call(threads)
    with nogil:
        polish_labels(energy, &labels[0, 0], &local[0], &fresh[0], call.control)
    call.finish()


def vector_mend(twin, int32_t[:, ::1] labels, int way):
    cdef VectorEnergy energy = energy_of(twin)
    cdef Call call = Call(1)
    with nogil:
        mend_labels(energy, &labels[0, 0], way, call.control)
    call.finish()
