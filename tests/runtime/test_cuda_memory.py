"""Device memory: what is taken, that it comes back, and what crosses to the host."""

import gc
import itertools
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import liftcore as lc
from bench.cuda_kernels import BYTES_PER_CELL
from liftcore.core import devices
from liftcore.core.loop import StopCheck
from liftcore.runtime.cuda import device
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import CudaKernels
from liftcore.solvers.lifting import cuda_layouts
from liftcore.solvers.lifting.inputs import LiftingInputs
from tests import scenes
from tests.labelling import oracles
from tests.labelling.iterate_states import Model, relaxation_alone

both_kinds = pytest.mark.parametrize("isotropic", [False, True])


def hard_case(isotropic, grid=(21, 35), labels=6):
    return oracles.random_case(0, grid, labels, isotropic, plain=True)


@pytest.fixture
def taken(emulation):
    """The bytes allocated since the test began. No garbage collector hides a leak."""
    before = emulation.bytes("allocated")
    gc.disable()
    yield lambda: emulation.bytes("allocated") - before
    gc.enable()


@both_kinds
def test_buffers_stay_between_solves_and_go_on_close(isotropic, taken):
    with hard_case(isotropic).solver(device="cuda") as solver:
        first = solver.solve(tol=0, max_iter=26 if isotropic else 3)
        held = taken()
        second = solver.solve(tol=0, max_iter=3)
        assert taken() == held > 0
    assert taken() == 0
    assert solver.result is second
    assert second.lower_bound > first.lower_bound


@both_kinds
def test_a_dropped_solver_frees_its_memory_in_any_thread(isotropic, taken):
    solvers = [hard_case(isotropic).solver(device="cuda")]
    solvers[0].solve()
    alive = weakref.ref(solvers[0])
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solvers.clear).result()
    assert alive() is None
    assert taken() == 0


def test_nothing_leaks_after_bad_input(taken):
    with pytest.raises(ValueError, match="NaN") as caught:
        lc.Lifting(np.full((5, 6, 3), np.nan), lc.TV(1), device="cuda")
    assert caught.traceback
    assert taken() == 0


def fail_at_call(number, error, monkeypatch):
    """Makes one driver call raise. Frees are spared, as they run in finalisers."""
    counter, call = itertools.count(), Gpu.call

    def failing(self, function, *arguments, **options):
        if function.__name__ != "free" and next(counter) == number:
            raise error
        return call(self, function, *arguments, **options)

    monkeypatch.setattr(Gpu, "call", failing)
    return counter


@pytest.mark.parametrize("isotropic", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_solve_survives_an_error_at_any_call(isotropic, error, gpu, taken, monkeypatch):
    case = hard_case(isotropic, (3, 3), 3)
    check = oracles.checking_callback(case, oracles.brute_force_optimum(case), [])
    case.solver(device="cuda").solve()  # compiles
    for number in itertools.count(0, 3 if error is KeyboardInterrupt else 5):
        with case.solver(device="cuda") as solver, monkeypatch.context() as patch:
            calls = fail_at_call(number, error, patch)
            try:
                solver.solve(tol=1e-4)
                if next(calls) <= number:  # else an allocation failed, and was tried again
                    break
            except error:
                if solver.result:
                    check(solver.result)
            resumed = solver.solve(tol=1e-4)
            check(resumed)
            assert resumed.status == "converged"
        assert taken() == 0
        assert gpu.driver.Context.get_current() is None
    assert number > 20


def test_stereo_frees_everything_after_an_interrupt(taken, monkeypatch):
    left, right = (image[:12, :30] for image in scenes.box_pair()[:2])
    lc.stereo(left, right, (0, 5), device="cuda")  # compiles
    with monkeypatch.context() as patch:
        calls = fail_at_call(-1, None, patch)
        lc.stereo(left, right, (0, 5), device="cuda")
    assert taken() == 0
    for number in range(0, next(calls), 7):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            fail_at_call(number, KeyboardInterrupt, patch)
            lc.stereo(left, right, (0, 5), device="cuda")
        assert caught.traceback
        assert taken() == 0


@both_kinds
@pytest.mark.parametrize("callback", [None, StopCheck(lambda: False)])
def test_only_scalars_cross_to_the_host_while_iterating(isotropic, callback, emulation):
    solver = hard_case(isotropic, (40, 50)).solver(device="cuda")
    earlier = solver.solve(tol=0, max_iter=25 if isotropic else 1)
    before = emulation.bytes("transferred")
    result = solver.solve(tol=1e-3, callback=callback)
    evaluations = len(result.history) - len(earlier.history)
    assert evaluations >= 2
    assert emulation.bytes("transferred") - before - 4 * 40 * 50 <= 104 * evaluations


@both_kinds
@pytest.mark.parametrize(("grid", "labels"), [((60, 70), 20), ((9, 20, 40), 3), ((12, 50), 150)])
def test_the_estimate_covers_the_peak(grid, labels, isotropic, emulation, taken, monkeypatch):
    case = hard_case(isotropic, grid, labels)
    regularizer = lc.TV(case.weights[0], isotropic)
    estimate = LiftingInputs(case.cost, regularizer, None, None, None).demand(None).bytes
    peaks, launch = [], CudaKernels.launch
    monkeypatch.setattr(
        CudaKernels, "launch", lambda *a, **k: (peaks.append(taken()), launch(*a, **k))
    )
    lc.Lifting(case.cost, regularizer, device="cuda").solve(0, max_iter=25 if isotropic else 2)
    assert 0.9 * estimate < max(peaks) <= estimate


def test_too_little_memory_is_refused_before_any_is_taken(emulation, taken):
    emulation.set("BYTES", emulation.bytes("allocated") + 10**5)
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes .* on cuda:0.*device='cpu'"):
        hard_case(False, (50, 50)).solver(device="cuda")
    with pytest.raises(MemoryError, match=r"stereo on .* on cuda:0"):
        lc.stereo(*scenes.box_pair()[:2], (0, 9), device="cuda")
    assert taken() == 0


def test_memory_that_vanishes_later_is_a_memory_error(emulation):
    solver = hard_case(False).solver(device="cuda")
    emulation.set("BYTES", emulation.bytes("allocated") + 100)
    with pytest.raises(MemoryError, match="cuda:0 ran out of memory"):
        solver.solve()
    emulation.set("BYTES", 10**9)
    assert solver.solve().status == "converged"


@pytest.mark.parametrize("piece", [1, 7, 30, 100])
def test_uploads_go_in_pieces(piece, gpu, monkeypatch):
    monkeypatch.setattr(device, "PIECE_SIZE", piece)
    host = np.arange(3 * 4 * 10, dtype=">i2").reshape(3, 4, 10)[::-1, :, ::2]
    assert np.array_equal(device.Cuda(gpu).upload(host, np.float32).download(), host)


@pytest.mark.thorough
def test_the_traffic_that_bench_reports_is_true(emulation, monkeypatch):
    """Constants for each pixel come on top, and neighbours off the grid are missing."""
    grid, labels = (32, 32), 96
    monkeypatch.setattr(cuda_layouts, "MOST_FUSED_THREADS", 0)
    case = hard_case(True, grid, labels)
    case.cost = case.cost.astype(np.float32) / 100  # so flat that all windows stay open
    emulation.set("MODE", "checked")
    measured, launch = {}, CudaKernels.launch

    def measuring(self, name, *arguments, **options):
        before = emulation.bytes("moved")
        launch(self, name, *arguments, **options)
        self._gpu.synchronize()
        share = 16 if name.startswith(("forward", "backward")) else 1
        measured.setdefault(name, (emulation.bytes("moved") - before) * share / case.cost.size)

    monkeypatch.setattr(CudaKernels, "launch", measuring)
    case.solver(device="cuda").solve(0, max_iter=25)
    for name, per_cell in measured.items():
        assert per_cell == pytest.approx(BYTES_PER_CELL.get(name, 0), rel=0.1, abs=1), name


def relaxations():
    rng = np.random.default_rng(0)
    cost, image = rng.random((32, 64, 25), np.float32), rng.random((32, 64, 1))
    pieces = lc.QuadraticPieces(1, -2 * image, image**2)
    return {
        Model.LAYERED_FLOW: (lc.ContinuousMaxFlow, cost, None),
        Model.TWO_LABEL_FLOW: (lc.ContinuousMaxFlow, cost[..., :2], None),
        Model.SAMPLED_SUBLABELS: (partial(lc.SublabelLifting, intervals=24), cost, None),
        Model.QUADRATIC_SUBLABELS: (lc.SublabelLifting, pieces, np.linspace(0, 1, 25)),
    }


@pytest.mark.parametrize("model", relaxations())
def test_relaxations_keep_to_their_estimate_and_free_it(model, emulation, taken, monkeypatch):
    kind, cost, labels = relaxations()[model]
    demands, select = [], devices.select_gpu
    monkeypatch.setattr(
        devices, "select_gpu", lambda d, demand: demands.append(demand) or select(d, demand)
    )
    with relaxation_alone(), kind(cost, lc.TV(0.2), labels, device="cuda") as solver:
        solver.solve(tol=0, max_iter=2)
        assert 0.7 * demands[0].bytes < taken() <= demands[0].bytes
        before = emulation.bytes("transferred")
        solver.solve(tol=0, max_iter=20)
        assert emulation.bytes("transferred") - before <= 8 * 32 * 64 + 200
    assert taken() == 0


@pytest.mark.parametrize("kind", [lc.PrimalDual, lc.HalfQuadratic])
def test_an_operator_keeps_to_the_estimate(kind, taken, monkeypatch):
    demands, select = [], devices.select_gpu
    monkeypatch.setattr(
        devices, "select_gpu", lambda d, demand: demands.append(demand) or select(d, demand)
    )
    scanner = lc.operators.Radon((24, 24), np.arange(0, 180, 10))
    weight = lc.TV(1) if kind is lc.PrimalDual else 1
    with kind(scanner.forward(np.eye(24)), weight, scanner, device="cuda") as solver:
        solver.solve(0, max_iter=3)
        assert 0.4 * demands[0].bytes < taken() <= demands[0].bytes
