cdef extern from "common/row_solvers.hpp" namespace "liftcore" nogil:
    cdef cppclass RowSolver:
        int64_t problem_bytes
        cpp_bool run(const void*, int, int64_t, const Control&) except +

    const RowSolver kManifoldSolver
    const RowSolver kCurvatureSolver
    const RowSolver kMultigridSolver


def run_rows(twin, int which, int64_t count, int threads):
    """Run a pass of the solver whose struct `twin` mirrors."""
    cdef const RowSolver* solver = NULL
    name = type(twin).__name__
    if name == "Manifold":
        solver = &kManifoldSolver
    elif name == "Curvature":
        solver = &kCurvatureSolver
    elif name == "MultigridLevel":
        solver = &kMultigridSolver
    if solver == NULL or ctypes.sizeof(twin) != solver.problem_bytes:
        raise ValueError("a struct differs from its twin")
    cdef const void* problem = <const void*><uintptr_t>ctypes.addressof(twin)
    cdef Call call = Call(threads)
    with nogil:
        solver.run(problem, which, count, call.control)
    call.finish()
