"""Takes each kernel through rims, masks and both precisions. Other tests check the answers."""

import itertools
import multiprocessing

import numpy as np
import pytest

import liftcore as lc
from bench.animals import ball
from bench.catalogue import CASES, noise, scene
from liftcore.core import precision
from liftcore.core.regularizers import COUPLINGS
from liftcore.meshes.surface import Surface
from liftcore.runtime import cpu
from liftcore.solvers.primal_dual import solver as primal_dual
from liftcore.solvers.shape_matching.cpu import decimated
from tests.runtime.sanitizers import allocator, use_allocator

GRIDS = (7,), (6, 9), (3, 5, 6)
on_grids = pytest.mark.parametrize("grid", GRIDS, ids=str)


def check(solver, iterations):
    result = solver.solve(tol=0, max_iter=iterations)
    assert result.energy < np.inf
    assert result.lower_bound is None or result.lower_bound <= result.energy


def labelled(grid, *labels):
    cost = noise((*grid, *labels)) * 1.0
    cost[..., -1][noise(cost.shape[:-1], seed=1) < 20] = np.inf
    return cost, noise(grid, seed=2) > 10, 10 + noise(grid, seed=3) / 5


def terms(weight, isotropic, **more):
    yield from (lc.TV(weight, isotropic, **more), lc.Huber(weight, 1.5, isotropic, **more))
    yield from (lc.Quadratic(weight, isotropic, **more), lc.Lipschitz(1.5, isotropic, **more))


@pytest.fixture(params=["tiles", "single pixels"])
def layout(request, monkeypatch):
    """A gap that seems to stall makes the solvers widen their numbers."""
    monkeypatch.setattr(cpu.tiling, "MOST_PADDING", 1e9 if request.param == "tiles" else 0)
    monkeypatch.setattr(precision.StallWatch, "stalled", property(lambda self: self._waited > 0))


def test_an_overflow_is_found(monkeypatch, capfd):
    use_allocator(monkeypatch, allocator(missing_bytes=256))
    case = CASES["PrimalDual"]
    child = multiprocessing.get_context("fork").Process(
        target=case.run, args=[case.arguments((6, 9))]
    )
    child.start()
    child.join()
    assert child.exitcode
    assert "ERROR: AddressSanitizer" in capfd.readouterr().err


@on_grids
@pytest.mark.parametrize("isotropic", [False, True])
def test_labels(grid, isotropic, layout):
    cost, mask, weight = labelled(grid, 5)
    for term, labels in zip(terms(weight, isotropic), itertools.cycle([None, [0, 1, 3, 4, 6]])):
        check(lc.Lifting(cost, term, labels, mask=mask), 50 if isotropic else 6)
    term = lc.TV(weight, isotropic)
    check(lc.Lifting(noise(cost.shape), lc.TV(9, isotropic), [0, 1, 3, 4, 6]), 6)
    for count in 2, 5:
        check(lc.ContinuousMaxFlow(cost[..., :count], term, mask=mask), 25)
    check(lc.SublabelLifting(cost, term, intervals=2, mask=mask), 25)
    check(lc.SublabelLifting(lc.QuadraticPieces(1, -noise(cost.shape) / 9, 0), term, mask=mask), 25)


@on_grids
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_vectors(grid, coupling):
    cost, mask, weight = labelled(grid, 3, 5)
    for joint, term in zip(itertools.cycle([True, False]), terms(weight, True, coupling=coupling)):
        costs = cost if joint else [cost[..., 0, :], cost[..., 0]]
        check(lc.VectorLifting(costs, term, mask=mask), 16)


@on_grids
def test_restoration(grid, monkeypatch):
    monkeypatch.setattr(primal_dual.PrimalDual, "_short_of_digits", lambda self: self._done == 3)
    data = np.where(noise((*grid, 2)) < 10, np.nan, scene(grid, 2))
    blur = lc.operators.Convolution(noise((3,) * len(grid)), grid)
    for term, options in (
        *((lc.Huber(5, 1, coupling=coupling), {}) for coupling in COUPLINGS),
        (lc.TV(noise(grid), False), {"fit": "l1", "bounds": (0, 70)}),
        (lc.TGV(5, 9), {"fit": "box", "margin": 5}),
        (lc.TV(5), {"operator": blur}),
    ):
        solver = lc.PrimalDual(data, term, channel_axis=-1, **options)
        check(solver, 3)
        check(solver, 3)
    check(lc.HalfQuadratic(data, 5, channel_axis=-1), 1)
    for method in "gauss-seidel", "fft":
        check(lc.MeanCurvature(data, 90, method=method, initial=50, channel_axis=-1), 2)


@on_grids
def test_row_grids(grid):
    mask = noise(grid) > 10
    kinds = [("SO", 2, 2), ("SO", 4, 4), ("SE", 3, 4), ("SPD", 3, 3), ("Stiefel", 3, 2), ("angle",)]
    for (manifold, *item), prior in zip(kinds, itertools.cycle(["gradient", "hessian"])):
        check(lc.ManifoldTV(noise((*grid, *item)) / 99, 0.1, manifold, prior=prior, mask=mask), 2)
    larger = tuple(3 * length for length in grid)
    check(lc.Multigrid(noise(larger)), 1)
    varying = {"coefficient": 1 + noise(larger), "mask": noise(larger, seed=1) > 5}
    check(lc.Multigrid(noise(larger), "neumann", **varying), 1)


@pytest.mark.parametrize("grid", [(1, 1), (2, 5), (9, 37)], ids=str)
def test_matching_pictures(grid):
    for name, more in (
        ("stereo", {"disparities": (-3, 9)}),
        ("stereo", {"disparities": (0, 4), "method": "sublabel"}),
        ("optical_flow", {"max_motion": 2}),
    ):
        result = CASES[name].run(CASES[name].arguments(grid) | more, max_iter=2)
        assert np.isfinite(result.solution).all()


def test_meshes():
    assert len(decimated(Surface(*ball(60)), 30)[0].faces) == 30
    assert lc.ShapeMatching(ball(7), ball(8, 1), descriptors=0).solve().status == "converged"


def test_threads():
    """Large enough for a second thread to be called in."""
    for isotropic in False, True:
        check(lc.Lifting(scene((60, 90), 12), lc.TV(30, isotropic), threads=2), 2)
    check(lc.PrimalDual(scene((200, 300)), lc.TV(5), threads=2), 2)
