"""The cells and the sweep over all samples, against exact optima and Lifting on all samples."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.sublabel import stages, strip_inputs
from tests.labelling import exact_oracles as exact, oracles
from tests.sublabel.oracles import searched_energy, sublabel_case
from tests.sublabel.test_strips import GRIDS, in_strips

pytestmark = pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(stages, "RELAXED_BELOW_CELLS", 0)


def robust_denoising(samples=129, side=48):
    rng, labels = np.random.default_rng(0), np.linspace(0, 1, samples)
    image = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2)) + rng.normal(
        0, 0.05, (side,) * 2
    )
    image = np.where(rng.random(image.shape) < 0.2, rng.random(image.shape), image)
    return 12.5 * np.minimum((labels - image[..., None]) ** 2, 0.025), labels


def check_against_max_flow(seed, monkeypatch, **place):
    monkeypatch.setattr(strip_inputs, "strip_height", lambda pixels, labels: 2)
    case = oracles.random_case(seed, GRIDS[seed % len(GRIDS)], [5, 17, 40][seed // 6 % 3])
    optimum, cost = oracles.max_flow_optimum(case), case.cost
    arguments = case.regularizer(), case.labels, None, case.spacing, case.mask
    solver = lc.SublabelLifting(in_strips(cost) if seed % 4 == 3 else cost, *arguments, **place)
    for iterations in 1, 2, 100:
        result = solver.solve(max_iter=iterations)
        assert result.lower_bound <= optimum + 1e-9
        assert result.energy == pytest.approx(case.energy(result.solution), rel=1e-9)
    assert result.lower_bound - case.floor > 0.7 * (optimum - case.floor)
    assert result.energy - case.floor < 1.15 * (optimum - case.floor) + 1e-9


@pytest.mark.parametrize("seed", range(36))
def test_the_bound_holds_and_both_figures_come_near_the_cut(seed, as_if_large, monkeypatch, simd):
    check_against_max_flow(seed, monkeypatch)


@pytest.mark.parametrize("seed", range(16))
def test_no_searched_answer_is_below_an_isotropic_bound(seed, as_if_large):
    case = sublabel_case(seed, (2, 2), 7, False, True)
    result = case.solver().solve()
    assert result.lower_bound <= searched_energy(case, 7) + 1e-11
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_a_truncated_term_keeps_the_bound_in_exact_fractions(seed):
    rng, grid = np.random.default_rng(seed), [(2, 2), (4,), (2, 1, 2)][seed % 3]
    cost = rng.random((*grid, 4)) * 10.0 ** (seed % 5 - 2) + 1e6 * (seed % 2)
    labels, spacing = rng.random(4).cumsum(), rng.uniform(0.5, 2, len(grid))
    term = lc.TruncatedLinear(rng.random(grid), rng.uniform(0.2, 2))
    result = lc.SublabelLifting(cost, term, labels, spacing=spacing).solve()
    assert (
        result.lower_bound
        <= exact.least_energy(cost, term, labels, spacing)
        <= result.energy + 1e-8
    )


def test_one_sweep_solves_a_chain_of_any_weight(as_if_large):
    cost = np.random.default_rng(0).random((60, 50))
    for weight in 1e-3, 0.1, 1e9:
        optimum = lc.Lifting(cost, lc.TV(weight)).solve(1e-9).energy
        bound = lc.SublabelLifting(cost, lc.TV(weight)).solve().lower_bound
        assert optimum * (1 - 1e-4) < bound <= optimum


@pytest.mark.parametrize("samples", [129, 700])
@pytest.mark.parametrize("term", [lc.TV(1, False), lc.TruncatedLinear(1, 0.2), lc.TV(1)])
def test_it_ends_as_low_as_lifting_on_all_samples(term, samples):
    cost, labels = robust_denoising(samples)
    plain, found = (kind(cost, term, labels).solve() for kind in (lc.Lifting, lc.SublabelLifting))
    assert found.energy < 1.003 * plain.energy and found.lower_bound <= plain.energy
    assert found.gap < (0.15 if term.isotropic else 0.015) and found.relaxed_energy is None


def test_a_tight_tol_goes_on_with_the_relaxation_from_the_flows():
    cost, labels = robust_denoising()
    solver = lc.SublabelLifting(cost, lc.TV(1), labels, 16)
    first, warm = solver.solve(), solver.solve(1e-4, max_iter=20)
    last = solver.solve(5e-4)
    assert (first.reason, last.reason) == (
        "estimate",
        "relaxation",
    ) and last.energy < first.energy + 1e-9
    assert warm.relaxed_bound > 0.95 * last.relaxed_bound and last.lower_bound > first.lower_bound


def test_a_convex_cost_goes_straight_to_the_relaxation():
    image, labels = np.random.default_rng(0).random((48, 48, 1)), np.linspace(0, 1, 129)
    assert lc.SublabelLifting((labels - image) ** 2, lc.TV(0.1), labels).solve().residual <= 1e-3


def test_strips_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(strip_inputs, "strip_height", lambda pixels, labels: 9)
    cost, labels = robust_denoising()
    whole, parts = (
        lc.SublabelLifting(each, lc.TV(1, False), labels, threads=threads).solve()
        for each, threads in ((cost, 1), (in_strips(cost), 2))
    )
    assert np.array_equal(whole.solution, parts.solution) and whole.lower_bound == parts.lower_bound
