cdef extern from "primal_dual/restoration.hpp" namespace "liftcore" nogil:
    cdef struct Restoration:
        pass
    cdef struct RestorationStep:
        pass
    cdef struct Diffusion:
        pass

    cpp_bool step_restoration(
        const Restoration&, const RestorationStep*, int64_t, const Control&) except +
    cpp_bool propose_image(const Restoration&, double, const Control&) except +
    cpp_bool certify_restoration(const Restoration&, const Control&) except +
    cpp_bool run_diffusion_pass(const Diffusion&, int, double, const Control&) except +
    cpp_bool filter_flat(
        const void*, void*, int64_t, const int64_t*, const void*, int64_t, int,
        const Control&) except +


cdef class RestorationCall(Call):
    cdef Restoration problem

    def __init__(self, int threads, twin):
        copy_struct(&self.problem, sizeof(self.problem), twin)

    def step(self, steps):
        cdef const RestorationStep* first = <const RestorationStep*>address(steps)
        cdef int64_t count = steps.nbytes // sizeof(RestorationStep)
        with nogil:
            step_restoration(self.problem, first, count, self.control)
        self.finish()

    def propose(self, double size):
        with nogil:
            propose_image(self.problem, size, self.control)
        self.finish()

    def certify(self):
        with nogil:
            certify_restoration(self.problem, self.control)
        self.finish()


def diffusion(twin, int which, double factor, int threads):
    cdef Diffusion system
    cdef Call call = Call(threads)
    copy_struct(&system, sizeof(system), twin)
    with nogil:
        run_diffusion_pass(system, which, factor, call.control)
    call.finish()


def filtered(values, offsets, weights, out, int64_t count, int threads):
    cdef Call call = Call(threads)
    cdef void* source = address(values)
    cdef void* target = address(out)
    cdef void* factors = address(weights)
    cdef int64_t* places = <int64_t*>address(offsets)
    cdef int64_t taps = len(offsets)
    cdef int size = values.itemsize
    with nogil:
        filter_flat(source, target, count, places, factors, taps, size, call.control)
    call.finish()
