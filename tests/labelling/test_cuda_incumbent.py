"""The scan of the costs and the incumbent against their CPU twins."""

import numpy as np
import pytest

from liftcore.runtime.buffers import on_host
from tests.labelling import oracles
from tests.labelling.cuda_cases import GRIDS, both, memory_order, rich_case  # noqa: F401
from tests.lifting.convex_oracles import ConvexCase
from tests.lifting.numpy_reference import placed


@pytest.mark.parametrize(
    ("axes", "isotropic", "dtype"),
    [(1, False, "u2"), (2, False, "f4"), (2, True, "f8"), (3, False, "f8"), (3, True, "f4")],
)
def test_scan_energy_fusion_and_mending(axes, isotropic, dtype, must_launch, monkeypatch):
    """Least costs and labels are equal; energies differ by the order of their sums."""
    must_launch("labelling/labelling")
    case = rich_case(GRIDS[axes], 37, isotropic)
    case.cost = (np.abs(case.cost).clip(0, 9) * 20 if dtype == "u2" else case.cost).astype(dtype)
    on_cpu, on_gpu = both(case)
    assert np.array_equal(on_gpu._problem.least, on_cpu._problem.least)
    assert np.array_equal(on_gpu._method.incumbent.indices(), on_cpu._method.incumbent.indices())
    for solver in both(oracles.Case(**vars(case) | {"cost": case.cost.astype("f8")})):
        assert solver._backend.costs_are_whole(solver._problem) == (dtype == "u2")

    # Regions that all move one way are the same on both devices.
    rng = np.random.default_rng(0)
    for direction in 1, -1, 1, -1:
        before = on_cpu._method.incumbent.indices().copy()
        moves = rng.integers(1, 12, before.size) * (rng.random(before.size) < 0.4)
        for solver in on_cpu, on_gpu:
            solver._method.incumbent.offer(placed(solver, (before + direction * moves).clip(0, 36)))
        assert np.any(on_cpu._method.incumbent.indices() != before)
        assert np.array_equal(
            on_gpu._method.incumbent.indices(), on_cpu._method.incumbent.indices()
        )
        assert on_gpu._method.incumbent.energy == pytest.approx(
            on_cpu._method.incumbent.energy, rel=1e-13
        )

    # Mending moves all pixels at once on both devices, so the labels are equal.
    weights = [weight + 3 for weight in case.weights]
    limited = ConvexCase(**(vars(case) | {"weights": weights}), kind="lipschitz")
    rough = rng.integers(0, 37, before.size)
    mended = []
    for solver in both(limited):
        candidate = placed(solver, rough)
        assert solver._method.incumbent.pricing.mend(candidate, -1)
        mended.append(on_host(candidate))
    assert np.array_equal(*mended)
    assert np.any(mended[0] != rough)


def test_a_region_that_overflows_its_sum_is_refused(must_launch):
    case = oracles.random_case(0, (9, 37), 2, plain=True)
    case.cost[..., 0], case.cost[..., 1] = 0, np.inf
    case.cost[0, 0] = 1, 0
    for width in range(5, 12):  # some of these sums wrap around to below zero
        solver = case.solver(device="cuda")
        before = solver._method.incumbent.indices()
        candidate = before.copy()
        candidate[100 : 100 + width] = 1
        solver._method.incumbent.offer(placed(solver, candidate))
        assert np.array_equal(solver._method.incumbent.indices(), before)
