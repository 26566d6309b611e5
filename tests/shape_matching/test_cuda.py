import numpy as np
import pytest

import liftcore as lc
from bench.animals import creature
from tests.shape_matching import oracles as shapes
from tests.shape_matching.test_shape_matching import check_against_highs, small_case


def test_iterates_and_prices_agree(must_launch):
    """To 1e-4 of a typical cost after 30 steps in float32, which a GPU fuses in its own way."""
    must_launch("shape_matching/matching")
    source, target, cost = small_case(1, (13, 19))
    cost[0, :3] = np.inf
    solvers = [
        lc.ShapeMatching(source, target, cost, descriptors=0, device=d) for d in ("cpu", "cuda")
    ]
    results = [solver.solve(max_iter=30) for solver in solvers]
    on_cpu, on_gpu = (solver._programme for solver in solvers)
    assert results[1].device == "cuda:0"
    assert np.abs(on_cpu._host.duals).max() > 0.1 * on_cpu.unit
    np.testing.assert_allclose(on_gpu._host.duals, on_cpu._host.duals, atol=1e-4 * on_cpu.unit)
    for own, other in zip(on_gpu._least, on_cpu._least, strict=True):
        np.testing.assert_allclose(own, other, 1e-6, 1e-4 * on_cpu.unit)
    assert on_gpu.value == pytest.approx(on_cpu.value, rel=1e-4)
    assert on_gpu.bound == pytest.approx(on_cpu.bound, rel=1e-4)


def test_the_relaxation_matches_highs():
    check_against_highs(2, "cuda")


def test_the_task_runs_there():
    source, target = creature(30)[0], creature(30, bend=0.2)[0]
    result = lc.match_shapes(source, target, device="cuda")
    assert result.device == "cuda:0"
    assert np.array_equal(result.solution, np.arange(30))
    shapes.check_matching(result)


def test_memory_is_freed(emulation):
    before = emulation.bytes("allocated")
    with lc.ShapeMatching(*small_case(1), descriptors=0, device="cuda") as solver:
        held = emulation.bytes("allocated")
        solver.solve(max_iter=150)
        assert emulation.bytes("allocated") == held > before
    assert emulation.bytes("allocated") == before
