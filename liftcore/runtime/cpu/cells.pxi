cdef extern from "labelling/cell_kernels.hpp" namespace "liftcore" nogil:
    cdef struct Hull:
        pass

    cdef struct Cells:
        int real_bytes
        int isotropic
        int shared_rows
        int64_t slots
        int64_t levels
        void* data
        const void* reach
        const double* steps
        const double* ends
        const Hull* hulls
        double unit
        double ceiling
        double slope_unit

    cdef cppclass CellSums[V]:
        V relaxed, bound, dual_slack, size, carried

    cdef cppclass CellKernels:
        cpp_bool load(const Problem&, const Cells&, const void*, const Control&) except +
        cpp_bool step(
            const Problem&, const Cells&, int64_t, int, double, double, const Control&) except +
        cpp_bool certify(const Problem&, const Cells&, CellSums[double]&, const Control&) except +
        cpp_bool round(const Problem&, const Cells&, double, void*, const Control&) except +

    bint blend_cells(const Cells&, const void*, int64_t, double, const Control&) except +
    CellKernels convex_kernels()
    CellKernels layered_flow_kernels()
    CellKernels two_label_flow_kernels()
    CellKernels sampled_sublabel_kernels()
    CellKernels quadratic_sublabel_kernels()

cdef extern from "sublabel/sublabel.hpp" namespace "liftcore" nogil:
    cdef struct Strip:
        int64_t rows, width, samples, intervals
        int lanes, real_bytes
        const double* excess
        const double* positions
        const int64_t* ends
        double unit, ceiling
        uint8_t* is_corner
        int64_t* counts

    cpp_bool find_corners(const Strip&, const Control&) except +
    cpp_bool write_corners(const Strip&, const int64_t*, void*, const Control&) except +
    double value_energy(const Problem&, const Cells&, int, double*, const double*, int) except +


cdef CellKernels kernels_of_model(int model) noexcept:
    """In the order of cell_problem.Model."""
    if model == 0:
        return convex_kernels()
    if model == 1:
        return layered_flow_kernels()
    if model == 2:
        return two_label_flow_kernels()
    return sampled_sublabel_kernels() if model == 3 else quadratic_sublabel_kernels()


cdef class CellCall(Call):
    """One call on a CellBuffers."""

    cdef Problem problem
    cdef Cells cells
    cdef CellKernels kernels

    def __init__(self, int threads, buffers):
        source = buffers.source
        self.problem = problem_of(source.problem)
        self.kernels = kernels_of_model(source.model)
        self.cells.real_bytes = buffers.real_bytes
        self.cells.isotropic = source.problem.isotropic
        self.cells.shared_rows = source.problem.uniform
        self.cells.slots = buffers.layout.slots
        self.cells.levels = buffers.layout.levels
        self.cells.data = address(buffers.data)
        self.cells.reach = address(buffers.reach)
        self.cells.steps = <double*>address(buffers.steps)
        self.cells.ends = <double*>address(source.ends)
        self.cells.hulls = <Hull*>address(buffers.hulls)
        self.cells.unit = source.unit
        self.cells.ceiling = source.ceiling
        self.cells.slope_unit = source.slope_unit

    def load(self, start):
        cdef void* answer = address(start)
        with nogil:
            self.kernels.load(self.problem, self.cells, answer, self.control)
        self.finish()

    def step(self, int64_t iterations, int parts, double balance, double relaxation, own):
        copy_struct(&self.problem.own, sizeof(OwnRows), own)
        with nogil:
            self.kernels.step(
                self.problem, self.cells, iterations, parts, balance, relaxation, self.control)
        self.finish()

    def blend(self, latest, double kept):
        cdef void* data = address(latest)
        cdef int64_t count = latest.size
        with nogil:
            blend_cells(self.cells, data, count, kept, self.control)
        self.finish()

    def certify(self):
        cdef CellSums[double] sums
        with nogil:
            self.kernels.certify(self.problem, self.cells, sums, self.control)
        self.finish()
        return sums.relaxed, sums.bound, sums.dual_slack, sums.size, sums.carried

    def round(self, double threshold, target):
        cdef void* answer = address(target)
        with nogil:
            self.kernels.round(self.problem, self.cells, threshold, answer, self.control)
        self.finish()

    def value_energy(self, int cost_kind, double[::1] candidate, const double[::1] known):
        cdef double total
        with nogil:
            total = value_energy(
                self.problem, self.cells, cost_kind, &candidate[0], &known[0], self.control.threads)
        return total


def hulls(source, const double[:, :, ::1] excess, int lanes, int real_bytes, int threads):
    """Return the corners of a strip of a CellProblem, and each hull's first corner and count."""
    cdef Strip strip
    cdef Call call = Call(threads)
    strip.rows, strip.width, strip.samples = excess.shape[0], excess.shape[1], excess.shape[2]
    strip.intervals = len(source.ends) - 1
    strip.lanes, strip.real_bytes = lanes, real_bytes
    strip.excess = &excess[0, 0, 0]
    strip.positions = <double*>address(source.problem.values)
    strip.ends = <int64_t*>address(source.samples.ends)
    strip.unit, strip.ceiling = source.unit, source.ceiling
    is_corner = numpy.zeros(excess.size, numpy.uint8)
    counts = numpy.zeros((strip.rows, -(-strip.width // lanes), strip.intervals), numpy.int64)
    strip.is_corner = <uint8_t*>address(is_corner)
    strip.counts = <int64_t*>address(counts)
    with nogil:
        find_corners(strip, call.control)
    call.finish()

    starts = counts.cumsum().reshape(counts.shape) - counts
    corners = aligned_zeros(2 * lanes * int(counts.sum()), f"f{real_bytes}")
    cdef int64_t* first = <int64_t*>address(starts)
    cdef void* target = address(corners)
    with nogil:
        write_corners(strip, first, target, call.control)
    call.finish()
    return corners, starts, counts
