"""Every kernel against its CPU twin, on sizes that are no multiple of a block or a warp."""

import numpy as np
import pytest

from liftcore.runtime import cpu
from liftcore.runtime.buffers import on_host
from liftcore.solvers.lifting import cuda_layouts
from liftcore.solvers.lifting.level_set_pdhg import open_level_sets
from liftcore.solvers.lifting.sweeps import loaded_messages, message_scale
from tests.labelling.cuda_cases import GRIDS, both, memory_order, rich_case  # noqa: F401
from tests.lifting import numpy_reference, test_exact_steps
from tests.lifting.convex_oracles import KINDS, ConvexCase


@pytest.fixture
def cpu_order(monkeypatch):
    """With a period beyond the grid, the GPU sweeps in the CPU's order."""
    monkeypatch.setattr(cuda_layouts, "stripe_period", lambda lengths: sum(lengths) + 2)


def seam_view(messages, problem):
    """What the seams between ranks read and write, here at every pixel."""
    pixels = np.flatnonzero(problem.mask)
    places = np.zeros((3, len(pixels)), np.int64)
    for index, axis in enumerate(problem.axes):
        places[index] = pixels // axis.stride % axis.length
    messages.set_costs(places, messages.costs_at(places)[:, ::-1])
    yield messages.costs_at(places).tolist()
    for index in range(len(problem.axes)):
        yield messages.messages_at(places, index)[0].tolist()


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("entry_bytes", [2, 4, 8])
@pytest.mark.parametrize("axes", [pytest.param(1, marks=pytest.mark.thorough), 2, 3])
def test_messages_are_identical(axes, entry_bytes, even, cpu_order, must_launch):
    """Integers: no tolerance. The iterations start from flows that a narrower type left."""
    must_launch("lifting/messages")
    case = rich_case(GRIDS[axes], 11, even=even)
    outcomes = []
    for solver in both(case):
        backend, problem = solver._backend, solver._problem
        narrower = loaded_messages(
            backend, problem, message_scale(problem, max(entry_bytes // 2, 2))
        )
        narrower.run([0], None)
        scale = message_scale(problem, entry_bytes)
        messages = loaded_messages(backend, problem, scale, narrower)
        labelling = backend.new_labelling(problem)
        bounds = messages.run([0, 0, 28], None) + messages.run([31, 9], labelling, tilt=-50)
        outcomes.append((bounds, on_host(labelling)[case.mask.ravel()].tolist()))
        outcomes[-1] += tuple(seam_view(messages, problem))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("labels", [110, 400])
def test_envelopes_too_long_for_shared_memory(labels, cpu_order, must_launch):
    bounds = [
        loaded_messages(solver._backend, solver._problem, message_scale(solver._problem, 2)).run(
            [0, 9], None
        )
        for solver in both(rich_case((3, 5), labels))
    ]
    assert bounds[0] == bounds[1]


@pytest.mark.parametrize("period", [2, 3, 7])
@pytest.mark.parametrize("grid", [(37,), (9, 13), (3, 4, 9)])
def test_stripes_match_the_numpy_reference(grid, period, must_launch, monkeypatch):
    """The order that the GPU really uses has no CPU twin."""
    monkeypatch.setattr(cuda_layouts, "stripe_period", lambda lengths: period)
    case = rich_case(grid, 10, even=True)
    case.labels, case.spacing = np.arange(10.0), np.ones(len(grid))
    solver = case.solver(device="cuda")
    scale = message_scale(solver._problem, 2)
    reference = numpy_reference.Messages(case, scale, period)
    schedule = [0, 0, 28, 31]
    bounds = loaded_messages(solver._backend, solver._problem, scale).run(schedule, None)
    assert bounds == [reference.iterate(momentum) for momentum in schedule]


def test_several_colours_in_a_launch_change_nothing(must_launch, monkeypatch):
    """A block holds 16 slots, so most launches leave triangles."""
    monkeypatch.setattr(cuda_layouts, "stripe_period", lambda lengths: 9)
    monkeypatch.setattr(cuda_layouts, "LABELS_PER_LANE", 1)
    solver, outcomes = rich_case((37, 12), 17).solver(device="cuda"), []
    backend, problem = solver._backend, solver._problem
    for most_fused in 0, 2**20:
        monkeypatch.setattr(cuda_layouts, "MOST_FUSED_THREADS", most_fused)
        messages = loaded_messages(backend, problem, message_scale(problem, 2))
        bounds = messages.run([0, 28], labelling := backend.new_labelling(problem))
        outcomes.append((messages._layout.steps, bounds, on_host(labelling).tolist()))
    assert [steps for steps, *_ in outcomes] == [1, 4]
    assert outcomes[0][1:] == outcomes[1][1:]


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("real_bytes", [4, 8])
def test_level_sets_agree(axes, real_bytes, cpu_order, must_launch, monkeypatch):
    """Warm start, windows and certificate, to float32 rounding: float64 resumes from float32."""
    if "avx2" not in cpu.supported_levels():
        pytest.skip("only the AVX2 build has the GPU's tiles, and so its windows")
    monkeypatch.setenv("LIFTCORE_SIMD", "avx2")
    monkeypatch.setattr(
        cuda_layouts, "MOST_LEVEL_SET_BLOCKS", 4
    )  # so that threads take several pixels
    must_launch("lifting/level_sets")
    case = rich_case(GRIDS[axes], 9, isotropic=True)
    case.cost += 0.4 * np.abs(np.arange(9) - np.linspace(0, 8, case.grid[-1])[:, None]) ** 2
    case.mask[1, ..., 8:16] = False  # a whole tile
    outcomes = []
    for solver in both(case):
        backend, problem = solver._backend, solver._problem
        labelling = backend.new_labelling(problem)
        messages = loaded_messages(backend, problem, message_scale(problem, 2))
        messages.run([0, 0], labelling)
        level_sets = open_level_sets(backend, problem, 1.7, 4)
        level_sets.start(labelling, messages)
        totals = [level_sets.certify(0.5, 0, labelling)]
        if real_bytes == 8:
            level_sets, narrower = open_level_sets(backend, problem, 1.7, 8), level_sets
            level_sets.resume(narrower)
        for iterations, margin in (3, 0.1), (4, 0):
            level_sets.run(iterations, 1.5)
            totals.append(level_sets.certify(0.45, margin, labelling))
        outcomes.append((np.array(totals), on_host(labelling)[case.mask.ravel()]))
    (on_cpu, cpu_labels), (on_gpu, gpu_labels) = outcomes
    assert on_cpu[-1, -1] < 0.8 * case.cost.size
    np.testing.assert_allclose(on_gpu[:, :5], on_cpu[:, :5], 0, 2e-6 * on_cpu[0, 0])
    assert np.array_equal(gpu_labels, cpu_labels)


@pytest.mark.parametrize(("real_bytes", "tolerance"), [(4, 2e-5), (8, 1e-9)])
@pytest.mark.parametrize(("grid", "labels"), [((6, 21), 7), ((3, 4, 18), 4), ((2, 3), 400)])
def test_level_sets_match_the_numpy_reference(grid, labels, real_bytes, tolerance, must_launch):
    numpy_reference.check_primal_dual(grid, labels, real_bytes, tolerance, "cuda")


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("axes", "entry_bytes"), [(2, 4), (2, 8), (3, 4)])
@pytest.mark.usefixtures("cpu_order")
def test_convex_messages_agree(axes, entry_bytes, kind, even, must_launch):
    """To 20 roundings of the narrowest numbers, from which the messages start."""
    must_launch("lifting/messages")
    case = ConvexCase(**vars(rich_case(GRIDS[axes], 11, even=even)), kind=kind)
    case.weights = [weight + 2 * (kind == "lipschitz") for weight in case.weights]
    bounds, labels, costs = [], [], []
    for solver in both(case):
        backend, problem, scale = solver._backend, solver._problem, solver._method.sweeps._scale(4)
        narrower = loaded_messages(backend, problem, scale)
        narrower.run([0], None)
        messages = loaded_messages(
            backend, problem, scale._replace(entry_bytes=entry_bytes), narrower
        )
        labelling = backend.new_labelling(problem)
        bounds.append(messages.run([0, 0, 28], None) + messages.run([31, 9], labelling, tilt=-0.01))
        labels.append(on_host(labelling)[case.mask.ravel()])
        costs.append(next(seam_view(messages, problem)))
    np.testing.assert_allclose(*costs, 1e-6)
    np.testing.assert_allclose(*bounds, 20 * np.finfo("f4").eps)
    assert np.array_equal(*labels)


@pytest.mark.parametrize("width", [4, 8])
def test_the_sweeps_bound_holds_in_exact_fractions(width):
    test_exact_steps.check_sweeps((2, 3), width, range(10), "cuda")


def test_a_long_sum_holds_in_exact_fractions():
    test_exact_steps.check_long_sum((1000,), range(4), "cuda")
