from libcpp.vector cimport vector


cdef extern from "shape_matching/shape.hpp" namespace "liftcore" nogil:
    cdef struct Product:
        pass
    cdef struct Programme:
        pass
    cdef struct Column:
        pass

    cpp_bool price_groups(const Product&, double, double, float*, const Control&) except +
    vector[Column] list_columns(const Product&, const int64_t*, const double*, int64_t) except +
    cpp_bool iterate(const Programme&, int64_t, int64_t, double, cpp_bool, const Control&) except +
    cpp_bool decimate(
        const double*, int64_t, int32_t*, int64_t, int64_t, int32_t*, const Control&) except +


def price(twin, double enough, double near, float[::1] least, int threads):
    cdef Product product
    cdef Call call = Call(threads)
    copy_struct(&product, sizeof(product), twin)
    with nogil:
        price_groups(product, enough, near, &least[0], call.control)
    call.finish()


def columns(twin, groups, limits, dtype):
    cdef Product product
    cdef vector[Column] found
    cdef int64_t* chosen = <int64_t*>address(groups)
    cdef double* most = <double*>address(limits)
    cdef int64_t count = len(groups)
    copy_struct(&product, sizeof(product), twin)
    if dtype.itemsize != sizeof(Column):
        raise ValueError("a struct differs from its twin")
    with nogil:
        found = list_columns(product, chosen, most, count)
    array = numpy.empty(found.size(), dtype)
    if found.size():
        memcpy(address(array), found.data(), array.nbytes)
    return array


def steps(twin, int64_t first, int64_t count, double balance, bint finish, int threads):
    cdef Programme programme
    cdef Call call = Call(threads)
    copy_struct(&programme, sizeof(programme), twin)
    with nogil:
        iterate(programme, first, count, balance, finish, call.control)
    call.finish()


def collapse(const double[:, ::1] points, int32_t[:, ::1] corners, int64_t faces, int32_t[::1] joined):
    cdef Call call = Call(1)
    with nogil:
        decimate(
            &points[0, 0], points.shape[0], &corners[0, 0], corners.shape[0], faces, &joined[0],
            call.control)
    call.finish()
