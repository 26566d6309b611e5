cdef extern from "vector_lifting/vector.hpp" namespace "liftcore" nogil:
    cdef struct Matches:
        pass
    cdef struct VectorProblem:
        pass
    cdef struct VectorState:
        pass
    cdef struct VectorStep:
        pass

    int64_t scratch_bytes(const VectorProblem&)
    cpp_bool run_vector_pass(
        const VectorProblem&, const VectorState&, VectorStep, int, int64_t, const Control&) except +
    cpp_bool tabulate_matches(const Matches&, int64_t, int64_t, uint8_t*, const Control&) except +


def vector_scratch_bytes(twin):
    cdef VectorProblem problem
    copy_struct(&problem, sizeof(problem), twin)
    return scratch_bytes(problem)


def vector_pass(problem_twin, state_twin, step_twin, int which, int64_t iterations, int threads):
    cdef VectorProblem problem
    cdef VectorState state
    cdef VectorStep step
    cdef Call call = Call(threads)
    copy_struct(&problem, sizeof(problem), problem_twin)
    copy_struct(&state, sizeof(state), state_twin)
    copy_struct(&step, sizeof(step), step_twin)
    with nogil:
        run_vector_pass(problem, state, step, which, iterations, call.control)
    call.finish()


def match_table(twin, int64_t first_pixel, table, int threads):
    cdef Matches matches
    cdef Call call = Call(threads)
    cdef int64_t count = len(table)
    cdef uint8_t* costs = <uint8_t*>address(table)
    copy_struct(&matches, sizeof(matches), twin)
    with nogil:
        tabulate_matches(matches, first_pixel, count, costs, call.control)
    call.finish()
