cdef extern from "stereo/stereo.hpp" namespace "liftcore" nogil:
    cdef struct Picture:
        const float* planes
        int64_t height
        int64_t width

    cdef struct DisparityRange:
        int64_t lowest
        int64_t count

    cpp_bool fill_stereo_cost(
        const Picture&, const Picture&, DisparityRange, float*, const Control&) except +
    cpp_bool refine_disparity(
        const Picture&, DisparityRange, const uint8_t*, const int32_t*, float*,
        const Control&) except +


cdef Picture picture_of(const float[:, :, ::1] planes) except *:
    cdef Picture picture
    picture.planes = &planes[0, 0, 0]
    picture.height = planes.shape[1]
    picture.width = planes.shape[2]
    return picture


def stereo_cost(left, right, int64_t lowest, float[:, :, ::1] cost, int threads):
    cdef Picture first = picture_of(left), second = picture_of(right)
    cdef DisparityRange search = DisparityRange(lowest, cost.shape[2])
    cdef Call call = Call(threads)
    with nogil:
        fill_stereo_cost(first, second, search, &cost[0, 0, 0], call.control)
    call.finish()


def stereo_refine(
    left, int64_t lowest, int64_t count, const uint8_t[:, ::1] trusted,
    const int32_t[:, ::1] right_disparity, float[:, ::1] disparity, int threads,
):
    cdef Picture picture = picture_of(left)
    cdef DisparityRange search = DisparityRange(lowest, count)
    cdef Call call = Call(threads)
    with nogil:
        refine_disparity(
            picture, search, &trusted[0, 0], &right_disparity[0, 0], &disparity[0, 0], call.control)
    call.finish()
