"""A sampled cost that SublabelLifting reads a strip at a time."""

import tracemalloc

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.sublabel import strip_inputs
from tests.sublabel.oracles import sublabel_case

GRIDS = [(23, 9), (40,), (5, 4, 6), (9, 1), (1, 12), (19, 35)]


def in_strips(cost):
    return lc.CostStrips(cost.shape, lambda start, stop: cost[start:stop])


def check_against_the_whole_array(seed, isotropic, monkeypatch, **place):
    monkeypatch.setattr(strip_inputs, "strip_height", lambda pixels, labels: 2)
    case = sublabel_case(seed, GRIDS[seed % len(GRIDS)], 11, False, isotropic)
    whole = case.solver().solve(1e-6, max_iter=20_000)
    arguments = case.labels, case.labels[case.ends], case.spacing, case.mask
    solver = lc.SublabelLifting(in_strips(case.cost), case.regularizer(), *arguments, **place)
    scale = whole.energy - case.floor

    def check(result):
        assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-5 * scale)
        assert result.lower_bound <= whole.relaxed_energy + 1e-11

    check(solver.solve(max_iter=0))
    check(result := solver.solve(1e-4, max_iter=20_000, callback=check))
    assert result.lower_bound >= whole.lower_bound - 2e-4 * scale


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", range(18))
def test_the_bound_is_the_whole_arrays_and_the_energy_is_true(seed, isotropic, monkeypatch):
    check_against_the_whole_array(seed, isotropic, monkeypatch)


def test_the_samples_are_never_all_in_memory():
    image, labels = np.random.default_rng(0).random((700, 300, 1)), np.linspace(0, 1, 400)
    image, labels = image.astype(np.float32), labels.astype(np.float32)
    cost = lc.CostStrips(
        (700, 300, 400), lambda a, b: np.where(abs(image[a:b] - labels) < 0.1, 0, 1)
    )
    tracemalloc.start()
    result = lc.SublabelLifting(cost, lc.TV(0.1), labels, 2).solve(0, max_iter=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.lower_bound < result.energy
    assert peak < 4 * np.prod(cost.shape) / 2


def test_a_cost_that_changes_or_holds_nan_is_refused():
    rng = np.random.default_rng(0)
    changing = lc.CostStrips((9, 9, 9), lambda start, stop: rng.random((stop - start, 9, 9)))
    with pytest.raises(ValueError, match="cost has changed"):
        lc.SublabelLifting(changing, lc.TV(0.1)).solve()
    with pytest.raises(ValueError, match="cost"):
        lc.SublabelLifting(in_strips(np.full((9, 9, 9), np.nan)), lc.TV(0.1))
