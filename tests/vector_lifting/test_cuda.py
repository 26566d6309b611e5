import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.vector_lifting import cuda as vector
from tests.vector_lifting.oracles import random_case
from tests.vector_lifting.test_vector_lifting import check_against_brute_force


@pytest.fixture(autouse=True)
def short_warm_start(monkeypatch):
    """The emulation takes long over each shuffle of a warp."""
    monkeypatch.setattr(MessagePassing, "stalled", property(lambda s: s._roundings))


@pytest.mark.parametrize(
    "model",
    [
        (1, (2, 3), (35, 3), False, "Huber", "max"),
        (0, (2, 3), (3, 34), True, "TV", "l2"),
        (1, (2, 2, 2), (2, 3, 2), True, "Lipschitz", "spectral"),
    ],
    ids=lambda model: "-".join(model[-2:]),
)
def test_both_stages_agree_with_the_cpu(model, must_launch):
    """To 1e-4 after 2 sweeps and 4 steps in float32, which a GPU adds up in its own order."""
    case = random_case(*model)
    must_launch("vector_lifting/vector")
    solvers = [case.solver(device=device) for device in ("cpu", "cuda")]
    for iterations in 2, 4:
        on_cpu, on_gpu = (solver.solve(0, max_iter=iterations) for solver in solvers)
        assert on_gpu.device == "cuda:0"
        for name in "energy", "lower_bound", "relaxed_energy", "relaxed_bound", "box_share":
            assert getattr(on_gpu, name) == pytest.approx(getattr(on_cpu, name), abs=1e-4), name
    assert on_cpu.relaxed_energy is not None
    np.testing.assert_allclose(on_gpu.interpolated, on_cpu.interpolated, atol=1e-3)


@pytest.mark.parametrize("term", ["TV", "Quadratic"])
def test_an_order_that_wraps_around_finds_the_optimum(term, monkeypatch):
    monkeypatch.setattr(vector, "PERIOD", 3)
    monkeypatch.setattr(MessagePassing, "stalled", False)
    case = random_case(2, (2, 4), (2, 2), False, term, "l1", False)
    result, optimum = check_against_brute_force(case, 9, device="cuda")
    assert result.lower_bound == pytest.approx(optimum, abs=1e-3)


def test_flow_computes_the_costs_that_the_cpu_stores():
    first = np.random.default_rng(0).random((5, 7))
    pair = first, np.roll(first, 1, 1)
    on_cpu, on_gpu = (
        lc.optical_flow(*pair, 1, model="tv", tol=0, max_iter=2, device=d) for d in ("cpu", "cuda")
    )
    assert on_gpu.device == "cuda:0"
    assert on_gpu.lower_bound == pytest.approx(on_cpu.lower_bound, rel=1e-5)
    assert np.array_equal(on_gpu.certified, on_cpu.certified)


def test_memory_is_freed(emulation):
    before = emulation.bytes("allocated")
    with random_case(0, (2, 2), (2, 3), True).solver(device="cuda") as solver:
        solver.solve(0, max_iter=3)
        assert emulation.bytes("allocated") > before
    assert emulation.bytes("allocated") == before


@pytest.mark.parametrize("term", ["TV", "Lipschitz"])
@pytest.mark.parametrize("grid", [(7, 9), (3, 4, 3)])
def test_the_incumbent_takes_what_the_cpu_takes(grid, term, must_launch):
    """Polishing and mending go in another order, so their results are only priced anew."""
    if term == "Lipschitz":
        must_launch("vector_lifting/incumbent")
    case, rng = random_case(3, grid, (4, 3), True, term, "l2"), np.random.default_rng(0)
    solvers = [case.solver(device=device) for device in ("cpu", "cuda")]
    on_cpu, on_gpu = (solver._method.incumbent for solver in solvers)
    device, first = solvers[1]._backend.device, on_cpu.energy
    for polish in False, False, False, True, True:
        candidate = rng.integers(0, 3, on_cpu.labelling.shape, np.int32)
        candidate = np.where(rng.random((len(candidate), 1)) < 0.3, candidate, on_cpu.labelling)
        before = on_gpu.energy
        on_cpu.offer(candidate.copy(), polish)
        on_gpu.offer(device.upload(candidate), polish)
        labels = on_gpu.labelling.download()
        assert on_gpu.energy <= before
        assert on_gpu.energy == pytest.approx(on_cpu.pricing.priced(labels)[1].sum(), rel=1e-12)
        if term == "TV" and not polish:
            assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=1e-12)
    assert on_gpu.energy < first
