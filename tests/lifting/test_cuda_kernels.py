"""Every kernel against its CPU twin, on sizes that are no multiple of a block or a warp."""

import numpy as np
import pytest

from liftcore.runtime import cpu
from liftcore.runtime.cuda.foreign import on_host
from liftcore.solvers.lifting import cuda_layouts as layouts
from liftcore.solvers.lifting.cpu import CpuLifting
from liftcore.solvers.lifting.trws import message_scale
from liftcore.tasks.stereo import cpu as cpu_stereo
from liftcore.tasks.stereo import cuda as stereo
from tests.labelling import oracles
from tests.lifting import numpy_reference
from tests.lifting.convex_oracles import ConvexCase
from tests.lifting.numpy_reference import placed

GRIDS = {1: (301,), 2: (9, 37), 3: (3, 5, 35)}


@pytest.fixture(autouse=True)
def memory_order(monkeypatch):
    for backend in CpuLifting, layouts.CudaFootprint:
        monkeypatch.setattr(backend, "axis_order", lambda _, grid: tuple(range(len(grid)))[::-1])


@pytest.fixture
def cpu_order(monkeypatch):
    """With a period beyond the grid, the GPU sweeps in the CPU's order."""
    monkeypatch.setattr(layouts, "stripe_period", lambda lengths: sum(lengths) + 2)


def rich_case(grid, labels, isotropic=False, even=False):
    """With a mask, forbidden labels, spacing, and weights that vary and vanish."""
    rng = np.random.default_rng(labels)
    case = oracles.random_case(0, grid, labels, isotropic, plain=True)
    case.cost[..., 1:][rng.random((*grid, labels - 1)) < 0.1] = np.inf
    weights = [rng.uniform(0.1, 0.8, grid) * (rng.random(grid) < 0.9) for _ in grid]
    case.weights = [weights[0]] * len(grid) if isotropic else weights
    case.labels = np.cumsum(np.full(labels, 0.7) if even else rng.uniform(0.3, 1.5, labels))
    case.spacing = rng.uniform(0.7, 1.5, len(grid))
    case.mask = rng.random(grid) < 0.9
    return case


def both(case):
    return case.solver(device="cpu"), case.solver(device="cuda")


@pytest.mark.parametrize(
    ("axes", "isotropic", "dtype"),
    [(1, False, "u2"), (2, False, "f4"), (2, True, "f8"), (3, False, "f8"), (3, True, "f4")],
)
def test_scan_energy_fusion_and_mending(axes, isotropic, dtype, must_launch, monkeypatch):
    """Least costs and labels are equal; energies differ by the order of their sums."""
    must_launch(layouts.labelling_variant(axes))
    case = rich_case(GRIDS[axes], 37, isotropic)
    case.cost = (np.abs(case.cost).clip(0, 9) * 20 if dtype == "u2" else case.cost).astype(dtype)
    on_cpu, on_gpu = both(case)
    assert np.array_equal(on_gpu._problem.least, on_cpu._problem.least)
    assert np.array_equal(on_gpu._incumbent.indices(), on_cpu._incumbent.indices())

    # Regions that all move one way are the same on both devices.
    rng = np.random.default_rng(0)
    for direction in 1, -1, 1, -1:
        before = on_cpu._incumbent.indices().copy()
        moves = rng.integers(1, 12, before.size) * (rng.random(before.size) < 0.4)
        for solver in on_cpu, on_gpu:
            solver._incumbent.offer(placed(solver, (before + direction * moves).clip(0, 36)))
        assert np.any(on_cpu._incumbent.indices() != before)
        assert np.array_equal(on_gpu._incumbent.indices(), on_cpu._incumbent.indices())
        assert on_gpu._incumbent.energy == pytest.approx(on_cpu._incumbent.energy, rel=1e-13)

    # Mending moves all pixels at once on both devices, so the labels are equal.
    weights = [weight + 3 for weight in case.weights]
    limited = ConvexCase(**(vars(case) | {"weights": weights}), kind="lipschitz")
    rough = rng.integers(0, 37, before.size)
    mended = []
    for solver in both(limited):
        candidate = placed(solver, rough)
        assert solver._incumbent.mend(candidate, -1)
        mended.append(on_host(candidate))
    assert np.array_equal(*mended)
    assert np.any(mended[0] != rough)


def test_a_region_that_overflows_its_sum_is_refused(must_launch):
    case = oracles.random_case(0, (9, 37), 2, plain=True)
    case.cost[..., 0], case.cost[..., 1] = 0, np.inf
    case.cost[0, 0] = 1, 0
    for width in range(5, 12):  # some of these sums wrap around to below zero
        solver = case.solver(device="cuda")
        before = solver._incumbent.indices()
        candidate = before.copy()
        candidate[100 : 100 + width] = 1
        solver._incumbent.offer(placed(solver, candidate))
        assert np.array_equal(solver._incumbent.indices(), before)


def seam_view(messages, problem):
    """What the seams between ranks read and write, here at every pixel."""
    pixels = np.flatnonzero(problem.mask)
    places = np.zeros((3, len(pixels)), np.int64)
    for index, axis in enumerate(problem.axes):
        places[index] = pixels // axis.stride % axis.length
    messages.set_costs(places, messages.costs_at(places)[:, ::-1])
    yield messages.costs_at(places).tolist()
    for index in range(len(problem.axes)):
        yield messages.flows_at(places, index)[0].tolist()


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("flow_bytes", [2, 4, 8])
@pytest.mark.parametrize("axes", [pytest.param(1, marks=pytest.mark.thorough), 2, 3])
def test_messages_are_identical(axes, flow_bytes, even, cpu_order, must_launch):
    """Integers: no tolerance. The iterations start from flows that a narrower type left."""
    must_launch(layouts.message_variant(axes, flow_bytes))
    case = rich_case(GRIDS[axes], 11, even=even)
    outcomes = []
    for solver in both(case):
        backend, problem = solver._backend, solver._problem
        narrower = backend.messages(problem, message_scale(problem, max(flow_bytes // 2, 2)))
        narrower.run([0], None)
        scale = message_scale(problem, flow_bytes)
        factor = scale.limit // narrower.scale.limit
        messages = backend.messages(problem, scale, narrower.flows, factor)
        labelling = backend.new_labelling(problem)
        bounds = messages.run([0, 0, 28], None) + messages.run([31, 9], labelling, tilt=-50)
        outcomes.append((bounds, on_host(labelling)[case.mask.ravel()].tolist()))
        outcomes[-1] += tuple(seam_view(messages, problem))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("labels", [110, 400])
def test_envelopes_too_long_for_shared_memory(labels, cpu_order, must_launch):
    bounds = [
        solver._backend.messages(solver._problem, message_scale(solver._problem, 2)).run(
            [0, 9], None
        )
        for solver in both(rich_case((3, 5), labels))
    ]
    assert bounds[0] == bounds[1]


@pytest.mark.parametrize("period", [2, 3, 7])
@pytest.mark.parametrize("grid", [(37,), (9, 13), (3, 4, 9)])
def test_stripes_match_the_numpy_reference(grid, period, must_launch, monkeypatch):
    """The order that the GPU really uses has no CPU twin."""
    monkeypatch.setattr(layouts, "stripe_period", lambda lengths: period)
    case = rich_case(grid, 10, even=True)
    case.labels, case.spacing = np.arange(10.0), np.ones(len(grid))
    solver = case.solver(device="cuda")
    scale = message_scale(solver._problem, 2)
    reference = numpy_reference.Messages(case, scale, period)
    schedule = [0, 0, 28, 31]
    bounds = solver._backend.messages(solver._problem, scale).run(schedule, None)
    assert bounds == [reference.iterate(momentum) for momentum in schedule]


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("real_bytes", [4, 8])
def test_surfaces_agree(axes, real_bytes, cpu_order, must_launch, monkeypatch):
    """Warm start, windows and certificate, to float32 rounding: float64 resumes from float32."""
    if "avx2" not in cpu.supported_levels():
        pytest.skip("only the AVX2 build has the GPU's tiles, and so its windows")
    monkeypatch.setenv("LIFTCORE_SIMD", "avx2")
    monkeypatch.setattr(layouts, "MOST_SURFACE_BLOCKS", 4)  # so that threads take several pixels
    must_launch(layouts.surface_variant(axes, real_bytes))
    case = rich_case(GRIDS[axes], 9, isotropic=True)
    case.cost += 0.4 * np.abs(np.arange(9) - np.linspace(0, 8, case.grid[-1])[:, None]) ** 2
    case.mask[1, ..., 8:16] = False  # a whole tile
    outcomes = []
    for solver in both(case):
        backend, problem = solver._backend, solver._problem
        labelling = backend.new_labelling(problem)
        messages = backend.messages(problem, message_scale(problem, 2))
        messages.run([0, 0], labelling)
        surfaces = backend.surfaces(problem, 1.7, 4)
        surfaces.start(labelling, messages)
        totals = [surfaces.certify(0.5, 0, labelling)]
        if real_bytes == 8:
            surfaces, narrower = backend.surfaces(problem, 1.7, 8), surfaces
            surfaces.resume(narrower)
        for iterations, margin in (3, 0.1), (4, 0):
            surfaces.run(iterations, 1.5)
            totals.append(surfaces.certify(0.45, margin, labelling))
        outcomes.append((np.array(totals), on_host(labelling)[case.mask.ravel()]))
    (on_cpu, cpu_labels), (on_gpu, gpu_labels) = outcomes
    assert on_cpu[-1, -1] < 0.8 * case.cost.size
    np.testing.assert_allclose(on_gpu[:, :5], on_cpu[:, :5], 0, 2e-6 * on_cpu[0, 0])
    assert np.array_equal(gpu_labels, cpu_labels)


@pytest.mark.parametrize(("real_bytes", "tolerance"), [(4, 2e-5), (8, 1e-9)])
@pytest.mark.parametrize(("grid", "labels"), [((6, 21), 7), ((3, 4, 18), 4), ((2, 3), 400)])
def test_surfaces_match_the_numpy_reference(grid, labels, real_bytes, tolerance, must_launch):
    numpy_reference.check_primal_dual(grid, labels, real_bytes, tolerance, "cuda")


@pytest.mark.parametrize("search", [range(5), range(-40, 37), range(60, 140)])
def test_stereo_costs_agree(search, gpu, must_launch):
    """To 1e-6: either device may fuse multiplications with additions."""
    must_launch(stereo.VARIANT)
    rng = np.random.default_rng(0)
    left, right = rng.integers(100, 125, (2, 3, 11, 71)).astype(np.float32)
    index = rng.integers(len(search), size=(11, 71), dtype=np.int32)
    on_cpu, on_gpu = cpu_stereo.MatchingCost(1), stereo.MatchingCost(gpu)
    expected = on_cpu.fill(left, right, search)
    np.testing.assert_allclose(on_gpu.fill(left, right, search).download(), expected, 0, 1e-6)
    np.testing.assert_allclose(on_gpu.around(index), on_cpu.around(index), 0, 1e-6)
