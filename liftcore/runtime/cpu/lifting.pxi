cdef extern from "labelling/problem.hpp" namespace "liftcore":
    cdef enum CostType:
        kFloat32, kFloat64, kUint16

    cdef enum Penalty:
        pass

    cdef struct OwnRows:
        pass

    cdef struct Problem:
        int axes
        int64_t shape[3]
        int64_t stride[3]
        int64_t labels
        const double* values
        const void* cost
        CostType cost_type
        const double* least
        const uint8_t* mask
        const double* weight[3]
        int64_t weight_stride[3]
        double inverse_spacing[3]
        Penalty penalty
        double epsilon
        OwnRows own

cdef extern from "labelling/cost_scan.hpp" namespace "liftcore" nogil:
    cpp_bool scan_cost(const Problem&, double*, int32_t*, uint64_t&, const Control&) except +

cdef extern from "labelling/incumbent.hpp" namespace "liftcore" nogil:
    cdef struct Incumbent:
        cpp_bool isotropic
        int32_t* labelling
        double* paid

    void price_labelling(const Problem&, const Incumbent&, int) except +
    double incumbent_energy(const Problem&, const Incumbent&, int) except +
    double fuse_candidate(const Problem&, const Incumbent&, int32_t*, const Control&) except +
    cpp_bool mend_labelling(const Problem&, cpp_bool, int32_t*, int, const Control&) except +

cdef extern from "lifting/messages.hpp" namespace "liftcore" nogil:
    cdef struct MessageScale:
        int flow_bytes
        double unit
        int64_t limit
        double weight_cap
        double step
        cpp_bool even_steps
        double ceiling

    cdef struct Messages:
        int lanes
        MessageScale scale
        void* cost
        void* capacity
        void* flow[3]
        void* previous[3]
        void* handover
        const void* pairs

    cpp_bool load_messages(const Problem&, const Messages&, const Control&) except +
    cpp_bool pass_messages(
        const Problem&, const Messages&, const int*, int64_t, void*, int32_t*, double,
        const Control&) except +

cdef extern from "lifting/level_sets.hpp" namespace "liftcore" nogil:
    cdef struct Window:
        pass

    cdef struct Surfaces:
        int lanes
        int real_bytes
        double unit
        double widest_step
        void* cells
        Window* windows

    cdef struct SurfaceTotals:
        double relaxed_energy
        double bound
        double primal_slack
        double dual_slack
        double window_slack
        double active_cells
        double shrinkage

    cpp_bool load_surfaces(
        const Problem&, const Surfaces&, const int32_t*, const Messages*, const Control&) except +
    cpp_bool step_surfaces(const Problem&, const Surfaces&, int64_t, double, const Control&) except +
    cpp_bool certify_surfaces(
        const Problem&, const Surfaces&, double, double, int32_t*, SurfaceTotals&,
        const Control&) except +


cdef Problem problem_of(source) except *:
    """Points into the arrays of a LabelProblem."""
    cdef Problem problem
    problem.axes = len(source.axes)
    problem.labels = len(source.values)
    problem.values = <double*>address(source.values)
    problem.cost = address(source.cost)
    problem.cost_type = {"f": kFloat32, "d": kFloat64, "H": kUint16}[source.cost.dtype.char]
    problem.penalty = <Penalty><int>source.penalty
    problem.epsilon = source.epsilon
    copy_struct(&problem.own, sizeof(OwnRows), source.own_rows())
    problem.least = <double*>address(source.least)
    problem.mask = <uint8_t*>address(source.mask)
    for index in range(3):
        problem.shape[index] = 1
        problem.stride[index] = 0
    for index, axis in enumerate(source.axes):
        problem.shape[index] = axis.length
        problem.stride[index] = axis.stride
        problem.weight[index] = <double*>address(axis.weight)
        problem.weight_stride[index] = axis.weight.ndim > 0
        problem.inverse_spacing[index] = 1 / axis.spacing
    return problem


cdef Incumbent incumbent_of(source, labelling, paid) except *:
    cdef Incumbent incumbent
    incumbent.isotropic = source.isotropic
    incumbent.labelling = <int32_t*>address(labelling)
    incumbent.paid = <double*>address(paid)
    return incumbent


cdef Messages messages_of(source) except *:
    """Points into the buffers of a MessageBuffers."""
    cdef Messages messages
    messages.lanes = source.lanes
    messages.scale = source.scale._asdict()
    messages.cost = address(source.cost)
    messages.capacity = address(source.capacity)
    messages.handover = address(source.handover)
    messages.pairs = address(source.pairs)
    for axis, flow in enumerate(source.flows):
        messages.flow[axis] = address(flow)
    for axis, flow in enumerate(source.previous):
        messages.previous[axis] = address(flow)
    return messages


cdef Surfaces surfaces_of(source) except *:
    """Points into the buffers of a SurfaceBuffers."""
    cdef Surfaces surfaces
    surfaces.lanes = source.lanes
    surfaces.real_bytes = source.cells.itemsize
    surfaces.unit = source.unit
    surfaces.widest_step = source.widest_step
    surfaces.cells = address(source.cells)
    surfaces.windows = <Window*>address(source.windows)
    return surfaces


def scan(source, least_or_none, cheapest_or_none, int threads):
    cdef double* least = <double*>address(least_or_none)
    cdef int32_t* cheapest = <int32_t*>address(cheapest_or_none)
    cdef Problem problem = problem_of(source)
    cdef Call call = Call(threads)
    cdef uint64_t fingerprint = 0
    with nogil:
        scan_cost(problem, least, cheapest, fingerprint, call.control)
    call.finish()
    return fingerprint


def price(source, labelling, paid, int threads):
    cdef Problem problem = problem_of(source)
    cdef Incumbent incumbent = incumbent_of(source, labelling, paid)
    with nogil:
        price_labelling(problem, incumbent, threads)


def energy(source, labelling, paid, int threads):
    cdef Problem problem = problem_of(source)
    cdef Incumbent incumbent = incumbent_of(source, labelling, paid)
    cdef double total
    with nogil:
        total = incumbent_energy(problem, incumbent, threads)
    return total


def fuse(source, labelling, paid, int32_t[::1] candidate, int threads):
    cdef Problem problem = problem_of(source)
    cdef Incumbent incumbent = incumbent_of(source, labelling, paid)
    cdef Call call = Call(threads)
    cdef double saved
    with nogil:
        saved = fuse_candidate(problem, incumbent, &candidate[0], call.control)
    call.finish()
    return saved


def mend(source, int32_t[::1] labelling, int by):
    cdef Problem problem = problem_of(source)
    cdef cpp_bool isotropic = source.isotropic, mended
    cdef Call call = Call(1)
    with nogil:
        mended = mend_labelling(problem, isotropic, &labelling[0], by, call.control)
    call.finish()
    return mended


def messages_load(source, buffers, int threads):
    cdef Problem problem = problem_of(source)
    cdef Messages messages = messages_of(buffers)
    cdef Call call = Call(threads)
    with nogil:
        load_messages(problem, messages, call.control)
    call.finish()


def messages_pass(
    source, buffers, const int[::1] momentum, bounds, labelling, double tilt, int threads,
):
    cdef Problem problem = problem_of(source)
    cdef Messages messages = messages_of(buffers)
    cdef int32_t* labels = <int32_t*>address(labelling)
    cdef void* sums = address(bounds)
    cdef Call call = Call(threads)
    with nogil:
        pass_messages(
            problem, messages, &momentum[0], momentum.shape[0], sums, labels, tilt, call.control)
    call.finish()


def surfaces_load(source, buffers, start, message_buffers, int threads):
    cdef Problem problem = problem_of(source)
    cdef Surfaces surfaces = surfaces_of(buffers)
    cdef int32_t* labels = <int32_t*>address(start)
    cdef Messages messages
    cdef Messages* warm = NULL
    cdef Call call = Call(threads)
    if message_buffers is not None:
        messages = messages_of(message_buffers)
        warm = &messages
    with nogil:
        load_surfaces(problem, surfaces, labels, warm, call.control)
    call.finish()


def surfaces_step(source, buffers, int64_t iterations, double balance, int threads):
    cdef Problem problem = problem_of(source)
    cdef Surfaces surfaces = surfaces_of(buffers)
    cdef Call call = Call(threads)
    with nogil:
        step_surfaces(problem, surfaces, iterations, balance, call.control)
    call.finish()


def surfaces_certify(
    source, buffers, double threshold, double margin, int32_t[::1] labelling, int threads,
):
    cdef Problem problem = problem_of(source)
    cdef Surfaces surfaces = surfaces_of(buffers)
    cdef SurfaceTotals totals
    cdef Call call = Call(threads)
    with nogil:
        certify_surfaces(problem, surfaces, threshold, margin, &labelling[0], totals, call.control)
    call.finish()
    return totals
