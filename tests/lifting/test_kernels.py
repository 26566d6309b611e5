"""Each build of the kernels against the NumPy reference, iteration by iteration."""

import numpy as np
import pytest

from liftcore.solvers.lifting import layouts
from liftcore.solvers.lifting.sweeps import loaded_messages, message_scale
from tests.labelling import oracles
from tests.labelling.oracles import random_case, remembered
from tests.lifting import numpy_reference


@pytest.fixture(autouse=True)
def memory_order(monkeypatch):
    """The reference sweeps in memory order."""
    monkeypatch.setattr(layouts, "axis_order", lambda _, shape: tuple(range(len(shape)))[::-1])


def kernels_for(case):
    solver = case.solver()
    return solver._backend, solver._problem


@remembered
def reference_bounds(case, scale, schedule):
    reference = numpy_reference.Messages(case, scale)
    return [reference.iterate(momentum) for momentum in schedule]


@pytest.mark.parametrize("entry_bytes", [2, 4, 8])
@pytest.mark.parametrize(("grid", "labels"), [((29,), 5), ((19, 7), 6), ((3, 18, 4), 4)])
def test_message_bounds_are_identical(grid, labels, entry_bytes, tiles):
    case = random_case(0, grid, labels, plain=True)
    rng = np.random.default_rng(1)
    case.weights = [weight * rng.random(grid) for weight in case.weights]
    case.mask = rng.random(grid) < 0.9
    backend, problem = kernels_for(case)
    scale = message_scale(problem, entry_bytes)

    schedule = [0, 0, 28, 28, 31, 9]
    messages = loaded_messages(backend, problem, scale)
    bounds = messages.run(schedule[:3], None) + messages.run(schedule[3:], None)
    assert bounds == reference_bounds(case, scale, schedule)


@pytest.mark.parametrize(("real_bytes", "tolerance"), [(4, 2e-5), (8, 1e-9)])
@pytest.mark.parametrize(("grid", "labels"), [((6, 21), 7), ((3, 4, 18), 4), ((2, 3), 400)])
def test_primal_dual_iterates_agree(grid, labels, real_bytes, tolerance, tiles):
    numpy_reference.check_primal_dual(grid, labels, real_bytes, tolerance, "cpu")


def test_infeasible_flows_cannot_raise_the_bound():
    case = random_case(1, (3, 3), 3, isotropic=True, plain=True)
    case.cost *= 20  # with costs this decided, longer flows would prove more
    solver = case.solver()
    solver.solve(tol=0, max_iter=100)
    level_sets = solver._method.pdhg.level_sets
    level_sets.cells[0].reshape(-1, 4, 4, level_sets.layout.lanes)[:, :3, 2:] *= 3
    bound = level_sets.certify(0.5, 0, np.zeros(9, np.int32)).bound
    assert 0 < bound <= oracles.brute_force_optimum(case) - case.floor


@pytest.mark.parametrize("isotropic", [False, True])
def test_fusion_keeps_the_best_of_both(isotropic, simd):
    case = random_case(3, (12, 13), 5, isotropic, plain=True)
    best = case.indices(case.solver().solve(tol=1e-6).solution).astype(np.int32)
    left_wrong, right_wrong = best.copy(), best.copy()
    left_wrong[2:9, 1:4], right_wrong[2:9, 8:11] = 4, 0
    solver = case.solver()
    incumbent = solver._method.incumbent
    incumbent.offer_whole(left_wrong.ravel())
    assert np.array_equal(incumbent.labelling, left_wrong.ravel())
    incumbent.offer(right_wrong.ravel())
    fused, expected = oracles.energies(case, np.array([incumbent.labelling, best.ravel()]))
    assert incumbent.energy + case.floor == pytest.approx(fused)
    assert fused <= expected + 1e-12
