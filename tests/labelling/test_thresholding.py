"""An isotropic term has no preferred direction, so where the optimum is a disc it returns one."""

import numpy as np
import pytest

import liftcore as lc
from tests.labelling import oracles

RADIUS = np.hypot(*(np.mgrid[:96, :96] - 47.5))
SOLVERS = [lc.Lifting, lc.ContinuousMaxFlow]


def disc_cost(labels):
    return 0.02 * (RADIUS - 32)[..., None] * np.arange(labels)


def spread(solution):
    inside = solution > solution.max() / 2
    return RADIUS[inside].max() - RADIUS[~inside].min()


@pytest.mark.parametrize("labels", [2, 8])
@pytest.mark.parametrize("kind", SOLVERS)
def test_a_disc_is_round_unless_the_best_labelling_is_asked_for(kind, labels):
    round_, best = (
        kind(disc_cost(labels), lc.TV(1), **options).solve()
        for options in ({}, {"rounding": "best"})
    )
    assert spread(round_.solution) < 0.5 and spread(best.solution) > 1
    assert best.energy < round_.energy and round_.reason == best.reason == "relaxation"


def test_so_it_is_under_a_huber_term_and_in_two_channels():
    assert spread(lc.Lifting(disc_cost(4), lc.Huber(1, 0.3)).solve().solution) < 1.5
    result = lc.VectorLifting([disc_cost(2)] * 2, lc.TV(1)).solve(3e-3)
    assert spread(result.solution[..., 1]) < 1.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", SOLVERS)
def test_the_solution_is_the_median_of_the_shares_and_has_its_energy(kind, seed):
    cost, inside = np.random.default_rng(seed).random((20, 24, 5)), np.ones((20, 24), bool)
    case = oracles.Case(
        cost, [np.full((20, 24), 0.1)] * 2, True, np.arange(5.0), np.ones(2), inside
    )
    solver = case.solver(kind)
    result, below = solver.solve(1e-5), solver.marginals().values.cumsum(-1)
    clear = np.abs(below - 0.5).min(-1) > 0.02
    assert np.array_equal(result.solution[clear], (below < 0.5).sum(-1)[clear])
    assert result.energy == pytest.approx(case.energy(result.solution))


def test_an_unknown_rounding_is_refused():
    with pytest.raises(ValueError, match="rounding must be one of 'threshold', 'best'"):
        lc.Lifting(disc_cost(2), lc.TV(1), rounding="round")
