"""Lifting under a budget, against exact cuts and against itself without one."""

from functools import partial
from unittest import mock

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting.strip_passes import StripPasses
from tests.labelling import oracles


def in_strips(make, share=0.6):
    """Return make(memory=...), with a share of what it needs at once, or the least that will do."""
    whole = make(memory=1e12)._backend.budget._spent
    for memory in whole * np.linspace(share, 0.999, 12):
        try:
            solver = make(memory=memory)
        except MemoryError:
            continue
        assert isinstance(solver._method, StripPasses)
        return solver
    raise AssertionError("no budget was enough")


def thinnest_strips():
    """Within it, Lifting takes strips even where they save no memory."""
    return mock.patch("liftcore.solvers.lifting.solver.strip_budget", return_value=0)


def after_passes(solver, passes, tol, seen=None):
    def done(result):
        seen is None or seen.append(result)
        return solver._method.passes >= passes

    return solver.solve(tol, callback=done)


def scene(shape=(96, 40), labels=24, dtype="f4"):
    rng = np.random.default_rng(1)
    truth = np.indices(shape).sum(0) // 9 % 3 * 7 + 2
    cost = np.minimum(np.abs(np.arange(labels) - truth[..., None]), 3) * 2.0
    return (cost + 14 * rng.random(cost.shape)).astype(dtype)


@pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")
@pytest.mark.parametrize("grid", [(150, 12), (100, 4, 5), (130, 1, 20), (900,)])
@pytest.mark.parametrize("seed", range(5))
def test_each_figure_is_true_of_the_exact_cut(grid, seed):
    case = oracles.random_case(seed, grid, 12)
    optimum, seen = oracles.max_flow_optimum(case), []
    result = after_passes(in_strips(case.solver), 6, 1e-3, seen)
    slack = 1e-9 * abs(optimum)
    for each in [*seen[:: len(seen) // 8 + 1], result]:
        assert each.energy == pytest.approx(case.energy(each.solution), rel=1e-9)
    assert all(each.lower_bound <= optimum + slack <= each.energy + 2 * slack for each in seen)
    assert (result.status == "converged") == (result.gap <= 1e-3)
    assert result.gap < seen[0].gap / 2


def test_strips_that_are_too_thin_say_so():
    solver = in_strips(lambda **memory: lc.Lifting(scene(), lc.TV(300, False), **memory))
    with pytest.warns(lc.ConvergenceWarning) as warned:
        result = solver.solve(1e-4)
    assert "too thin" in str(warned[-1].message) and result.status == "stopped"
    assert result.residual == result.gap > 1e-4


TABLE = np.random.default_rng(0).random((24, 24)) + 3 * (1 - np.eye(24)) - 2
TERMS = {
    "Potts": (lc.Potts(3), 0.02),
    "truncated": (lc.TruncatedLinear([1.0, 1.5], 4), 0.02),
    "truncated quadratic": (lc.TruncatedQuadratic(1, 3), 0.02),
    "table with negative entries": (lc.Pairwise(1, TABLE), 0.02),
    "Huber": (lc.Huber(1, 2, isotropic=False), 0.002),
    "isotropic": (lc.TV(1), 0.08),
}


@pytest.mark.filterwarnings("ignore:the precision for this tol")
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("dtype", ["u2", "f8"])
def test_every_term_comes_close_to_the_whole_solve(name, dtype):
    (term, gap), cost = TERMS[name], scene(dtype=dtype)
    whole = (whole_solver := lc.Lifting(cost, term)).solve()
    share = 0.95 if whole_solver._problem.narrow else 0.6  # bytes need little at once
    result = in_strips(lambda **memory: lc.Lifting(cost, term, **memory), share).solve()
    assert result.lower_bound <= whole.energy and whole.lower_bound <= result.energy
    assert result.status == "converged" and result.gap < gap
    pinned = np.where(np.arange(24) == result.solution[..., None], cost, np.inf)
    assert lc.Lifting(pinned, term).solve(max_iter=1).energy == pytest.approx(result.energy)


@pytest.mark.filterwarnings("ignore:the precision for this tol")
def test_later_passes_close_what_the_seams_leave():
    solver = in_strips(lambda **memory: lc.Lifting(scene(), lc.TV(1, False), **memory))
    first, later = after_passes(solver, 1, 0), after_passes(solver, 3, 0)
    assert later.gap < first.gap / 10


def test_short_solves_around_the_seams_help_the_first_pass():
    cost, term = scene((400, 40)), lc.TruncatedLinear(2, 4)
    whole, gaps = lc.Lifting(cost, term).solve(), []
    for reach in True, False:
        solver = in_strips(lambda **memory: lc.Lifting(cost, term, **memory))
        solver._method._reach *= reach
        result = after_passes(solver, 1, 1e-3)
        assert result.lower_bound <= whole.energy and whole.lower_bound <= result.energy
        gaps.append(result.gap)
    assert gaps[0] < gaps[1] / 2


@pytest.mark.parametrize("term", [lc.TV(1), lc.Potts(6), lc.TV(3, False)])
def test_rough_passes_do_not_end_the_solve(term):
    fresh, used = (in_strips(partial(lc.Lifting, scene((200, 40)), term)) for _ in range(2))
    for _ in range(12):
        used.solve(max_iter=1)
    assert used.solve(5e-3).gap < max(1.5 * fresh.solve(5e-3).gap, 5e-3)


def test_a_large_offset_takes_no_digits_from_the_messages():
    cost, term = np.round(scene((200, 40))), lc.TV(1, False)
    result = in_strips(partial(lc.Lifting, cost + np.float32(1e7), term)).solve()
    optimum = lc.Lifting(cost, term).solve(0).energy + 8000 * 1e7
    assert result.status == "converged" and result.lower_bound <= optimum <= result.energy


def test_max_iter_holds_for_each_strip():
    solver = in_strips(lambda **memory: lc.Lifting(scene(), lc.TV(1, False), **memory))
    result = solver.solve(0, max_iter=2)
    assert (result.status, result.iterations, solver._method.passes) == ("max_iter", 2, 1)


@pytest.mark.filterwarnings("ignore:the precision for this tol")
def test_whole_numbers_prove_the_optimum():
    cost, term = scene(dtype="u2"), lc.TV(1, False)
    result = in_strips(lambda **memory: lc.Lifting(cost, term, **memory)).solve(0)
    assert result.gap == 0 and result.energy == lc.Lifting(cost, term).solve(0).energy


def test_costs_on_demand_give_what_the_array_gives():
    cost, term = scene(), lc.TruncatedLinear(1, 4)
    strips = lc.CostStrips(cost.shape, lambda start, stop: cost[start:stop] + 0)
    for solver in (lambda make: make()), in_strips:
        given, made = (
            solver(lambda c=c, **memory: lc.Lifting(c, term, **memory)).solve()
            for c in (cost, strips)
        )
        assert np.array_equal(given.solution, made.solution)
        assert given.lower_bound == made.lower_bound


@pytest.mark.parametrize("change", [np.negative, lambda c: np.roll(c, 5, -1), lambda c: 2 * c])
def test_costs_that_change_are_refused(change):
    cost = scene((96, 64), 32)
    solver = in_strips(lambda **memory: lc.Lifting(cost, lc.Potts(1), **memory))
    cost[70] = change(cost[70])
    with pytest.raises(ValueError, match="cost has changed"):
        solver.solve()


def test_an_interrupt_in_the_users_function_loses_nothing():
    cost, calls = scene(), []

    def rows(start, stop):
        if calls and calls.pop():
            raise KeyboardInterrupt
        return cost[start:stop]

    term = lc.TV(1, False)
    solver = in_strips(lambda **m: lc.Lifting(lc.CostStrips(cost.shape, rows), term, **m))
    calls += [True, False]
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert solver.result.energy < solver.result.history[0].energy * 1.001
    assert solver.solve().energy == pytest.approx(lc.Lifting(cost, term).solve().energy, rel=1e-3)


def test_a_bad_cost_is_named_by_its_place_in_the_whole():
    cost = np.zeros((400, 200, 64), "f4")
    cost[391, 7, 3] = np.nan
    with pytest.raises(ValueError, match=r"got NaN at \(391, 7, 3\)"):
        lc.Lifting(cost, lc.Potts(1), memory=3e7)


@pytest.mark.parametrize(
    ("cost", "term", "memory", "error", "words"),
    [
        (scene(), lc.Potts(1), 1e4, MemoryError, "but the limit given as memory allows 10,000"),
        (scene(), lc.Lipschitz(1, False), 1e6, MemoryError, "but the limit given as memory allows"),
        (scene(), lc.Potts(1), -1, ValueError, "memory must be 0 or more"),
        (scene(), lc.Potts(1), "2G", TypeError, "memory must be a number"),
        (lc.CostStrips((9, 4, 2), lambda *_: scene()), lc.TV(1), None, ValueError, r"rows\(0, 1\)"),
        (lc.CostStrips((9, 0), np.zeros), lc.TV(1), None, ValueError, "no empty axis"),
        (
            lc.CostStrips((9, 2), lambda a, b: np.ones((b - a, 2), "f4" if b == 1 else "f8")),
            lc.TV(1),
            None,
            TypeError,
            "cost must have one type",
        ),
    ],
)
def test_bad_arguments(cost, term, memory, error, words):
    with pytest.raises(error, match=words):
        lc.Lifting(cost, term, memory=memory)


@pytest.mark.filterwarnings("ignore:.*more memory")
@pytest.mark.parametrize("term", [lc.Potts(3), lc.Huber(1, 2, False), lc.TV(1), lc.Huber(1, 2)])
def test_marginals_are_like_those_of_the_whole_solve(term):
    cost, mask = scene(labels=9), np.random.default_rng(0).random((96, 40)) < 0.95
    whole = lc.Lifting(cost, term, mask=mask)
    solver = in_strips(partial(lc.Lifting, cost, term, mask=mask))
    whole.solve(), solver.solve()
    expected, (kind, values) = whole.marginals(), solver.marginals()
    assert kind == expected.kind and np.array_equal(np.isnan(values), np.isnan(expected.values))
    best = np.argmax if kind == "shares" else np.argmin
    assert np.mean(best(values[mask], -1) == best(expected.values[mask], -1)) > 0.9


@pytest.mark.filterwarnings("ignore:the precision for this tol")
def test_the_marginals_of_a_chain_can_be_had_in_the_middle_of_a_pass():
    cost, term = scene((900,)), lc.TV(1, False)
    whole, (asked, plain) = (
        lc.Lifting(cost, term),
        (in_strips(partial(lc.Lifting, cost, term)) for _ in "ab"),
    )
    whole.solve(1e-9)
    for evaluations in 1, 2, 3, 4:
        for solver in asked, plain:
            seen = []
            solver.solve(0, callback=lambda r, s=seen, n=evaluations: s.append(r) or len(s) == n)
        assert np.mean(asked.marginals().values.argmin(-1) == whole.result.solution) > 0.97
    assert asked.solve(1e-4).energy == pytest.approx(plain.solve(1e-4).energy, rel=1e-4)
