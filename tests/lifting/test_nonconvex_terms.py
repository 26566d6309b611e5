"""Potts, truncated and tabulated terms."""

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime.cpu import Cpu
from tests.labelling.oracles import SMALL
from tests.lifting import nonconvex_oracles as oracles
from tests.lifting.nonconvex_oracles import KINDS, nonconvex_case

COST = np.random.default_rng(0).random((14, 15, 5))
FRUSTRATED = np.random.default_rng(0).random((5, 5)) + np.eye(5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(18))
def test_bound_and_energy_hold_against_enumeration(seed, kind, tiles):
    oracles.check_against_enumeration(seed, kind, "cpu")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_the_bound_comes_near_the_linear_programme(seed, kind, tiles):
    case = nonconvex_case(seed, *SMALL[seed], kind)
    optimum, result = oracles.relaxation_optimum(case), case.solver().solve(1e-6)
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)
    assert optimum - 0.01 * abs(optimum - case.floor) <= result.lower_bound <= optimum + 1e-7


@pytest.mark.parametrize("limit", [400, np.inf])
def test_a_wide_parabola_on_many_labels(limit, tiles):
    oracles.check_wide_parabolas(limit, "cpu", lanes=3)


@pytest.mark.parametrize("tol", [1e-3, 0])
@pytest.mark.parametrize(
    ("cost", "term"),
    [
        (0.1 * COST, lc.Pairwise(1, FRUSTRATED - FRUSTRATED.min())),
        (np.random.default_rng(0).random((60, 60, 20)), lc.Potts(0.25)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_a_gap_that_cannot_close_ends_the_solve(cost, term, tol):
    result, floor = lc.Lifting(cost, term).solve(tol), cost.min(-1).sum()
    assert result.status == "converged" and result.iterations < 2000
    assert result.reason == "estimate" and 2e-3 < result.gap == result.residual
    assert result.gap == pytest.approx(1 - (result.lower_bound - floor) / (result.energy - floor))


def test_the_terms_agree_where_they_are_the_same():
    distance = np.abs(np.arange(5) - np.arange(5)[:, None])
    same = [
        (lc.TV(0.1, False), lc.TruncatedLinear(0.1, np.inf), lc.Pairwise(0.1, distance)),
        (lc.Quadratic(0.1), lc.TruncatedQuadratic(0.1, 4), lc.Pairwise(0.05, distance**2)),
        (lc.Potts(0.06), lc.TruncatedLinear(6e4, 1e-6), lc.TruncatedQuadratic(12, 0.1)),
        (lc.TV(0), lc.TruncatedLinear(5, 0), lc.TruncatedQuadratic(5, 0), lc.Potts(0)),
        (lc.TV(0), lc.Pairwise(1, np.zeros((5, 5))), lc.Pairwise(0, distance)),
    ]
    for terms in same:
        results = [lc.Lifting(COST, term).solve(1e-8) for term in terms]
        assert [r.energy for r in results] == pytest.approx([results[0].energy] * len(terms))
        assert max(r.gap for r in results) < 1e-3


def test_a_huge_entry_forbids_a_pair():
    table = np.where(np.tri(5, k=-1), 1e12, 0.05 * (1 - np.eye(5)))
    result = lc.Lifting(COST, lc.Pairwise(1, table)).solve()
    assert all(np.diff(result.solution, axis=axis).min() >= 0 for axis in (0, 1))
    assert result.gap < 0.01


def test_a_constant_in_the_table_changes_nothing():
    plain, raised = (lc.Lifting(COST, lc.Pairwise(0.25, c - np.eye(5))).solve() for c in (1, 1000))
    assert np.array_equal(plain.solution, raised.solution) and plain.gap == raised.gap


def test_a_table_that_is_whole_only_after_rounding_proves_nothing():
    table = [[1, 1 - 1e-10], [1, -(2.0**22)]]
    result = lc.Lifting([[0, np.inf], [0, 0]], lc.Pairwise(1, table)).solve(0)
    assert result.lower_bound <= table[0][1]


@pytest.mark.parametrize(
    "term",
    [
        lc.TruncatedQuadratic(1e12, 2),
        lc.Pairwise(1e12, 1 - np.eye(5)),
        lc.Pairwise(1, np.diag([1e30, 0, 0, 0, 0]) + 1e30 * (1 - np.eye(5))),
        lc.TruncatedLinear(0.3, np.inf),
    ],
)
def test_a_chain_closes_its_gap_from_a_dear_start(term):
    cost = COST[0].copy()
    cost[0, 0] = np.inf
    result = lc.Lifting(cost, term).solve(0)
    assert result.status == "converged" and result.gap < 1e-3


def test_one_label_pays_the_table_on_every_edge():
    result = lc.Lifting(np.ones((3, 4, 1)), lc.Pairwise(2, [[3]])).solve()
    assert (result.energy, result.gap) == (12 + 17 * 6, 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_cut_finds_the_optimum_of_two_labels(seed):
    """Fusing the two constant labellings is then the whole problem."""
    case = nonconvex_case(seed, SMALL[seed % len(SMALL)][0], 2, "Potts", plain=seed > 5)
    case.cost = np.minimum(case.cost, 50)
    cpu, labels = Cpu(1), np.zeros(case.mask.size, np.int32)
    struct = case.solver()._problem.struct(cpu.upload)
    cpu.kernels("labelling/moves").launch("improve_by_cuts", struct, labels, labels + 1, 0)
    assert case.energies(labels[None])[0] == pytest.approx(oracles.relaxation_optimum(case))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_no_move_raises_the_energy(seed, kind):
    case, cpu = nonconvex_case(seed, *SMALL[seed], kind), Cpu(1)
    labels = np.nan_to_num(case.cost, posinf=-9).argmax(-1).ravel().astype(np.int32)
    struct, rng = case.solver()._problem.struct(cpu.upload), np.random.default_rng(seed)
    energies = [case.energies(labels[None])[0]]
    for budget in 0, 100, 10_000:
        other = rng.integers(len(case.labels), size=len(labels), dtype=np.int32)
        cpu.kernels("labelling/moves").launch("improve_by_cuts", struct, labels, other, budget)
        energies.append(case.energies(labels[None])[0])
    assert np.diff(energies).max() <= 1e-9 and energies[-1] < energies[0]


@pytest.mark.parametrize("kind", KINDS)
def test_the_threads_change_nothing(kind):
    case = nonconvex_case(0, (90, 130), 20, kind, plain=True)
    one, three = (case.solver(threads=n).solve(0, max_iter=25) for n in (1, 3))
    assert (one.energy, one.lower_bound) == (three.energy, three.lower_bound)


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        (lambda: lc.Pairwise(1, np.zeros((4, 4))), ValueError, r"table .* 5 labels, .* \(4, 4\)"),
        (lambda: lc.Pairwise(1, np.zeros((5, 4))), ValueError, r"table .* \(5, 4\)"),
        (lambda: lc.Pairwise(1, np.diag([0, 0, np.nan, 0, 0])), ValueError, r"table .* \(2, 2\)"),
        (lambda: lc.Pairwise(1, np.full((5, 5), np.inf)), ValueError, "forbids every pair"),
        (lambda: lc.Pairwise(1, np.full((5, 5), -np.inf)), ValueError, "table must be finite"),
        (lambda: lc.Pairwise(1, np.full((5, 5), -1e200)), ValueError, "table must be at most"),
        (lambda: lc.Pairwise(1, np.diag([5, 5, 5, 5, -1e17])), ValueError, "loses the others"),
        (lambda: lc.Pairwise(1, "potts"), TypeError, "table"),
        (lambda: lc.TruncatedLinear(1, -1), ValueError, "limit"),
        (lambda: lc.TruncatedQuadratic(1, np.nan), ValueError, "limit"),
        (lambda: lc.TruncatedQuadratic(1, [1, 2]), TypeError, "limit"),
        (lambda: lc.Potts(-1), ValueError, "weight"),
        (lambda: lc.Potts(np.ones((3, 3))), ValueError, "weight"),
    ],
)
def test_bad_terms_are_named(term, error, message):
    with pytest.raises(error, match=message):
        lc.Lifting(COST, term())


@pytest.mark.parametrize("solver", [lc.ContinuousMaxFlow, lc.SublabelLifting, lc.PrimalDual])
def test_solvers_for_convex_terms_refuse_them(solver):
    with pytest.raises(TypeError, match="regularizer"):
        solver(COST, lc.Potts(1))
