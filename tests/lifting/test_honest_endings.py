"""How a solve ends when its gap stays open, on families of problems and beside gco."""

import itertools
import warnings

import gco
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import liftcore as lc

SIDE = 48
GUESSES = pytest.mark.filterwarnings("ignore:.*is a guess")


def mosaic_seams(rng):
    """Four tiles overlap, and the edges alone decide."""
    cost, (near, far) = np.full((SIDE, SIDE, 4), 10**6), (slice(34), slice(14, None))
    for tile, place in enumerate(itertools.product((near, far), repeat=2)):
        cost[(*place, tile)] = 0
    price = np.abs(400 * gaussian_filter(rng.normal(size=(SIDE, SIDE)), 2)).astype(int) + 1
    return cost, [price[:-1] + price[1:], price[:, :-1] + price[:, 1:]]


def weak_costs(rng):
    return rng.integers(100, size=(SIDE, SIDE, 12)), edges(
        lambda shape: rng.integers(20, 60, shape)
    )


def scribbles(rng):
    cost = np.zeros((SIDE, SIDE, 6), int)
    for label, place in enumerate(rng.integers(SIDE - 4, size=(6, 2))):
        cost[place[0] : place[0] + 4, place[1] : place[1] + 4] = 10**4 * (np.arange(6) != label)
    return cost, edges(lambda shape: rng.integers(1, 50, shape))


def edges(draw):
    return [draw((SIDE - 1, SIDE)), draw((SIDE, SIDE - 1))]


def potts_energy(cost, weights, labels):
    jumps = sum((w * (np.diff(labels, axis=a) != 0)).sum() for a, w in enumerate(weights))
    return np.take_along_axis(cost, labels[..., None], -1).sum() + jumps


def expanded_by_gco(cost, weights):
    table = 1 - np.eye(cost.shape[-1], dtype=np.int32)
    arrays = (np.ascontiguousarray(each, np.int32) for each in (cost, table, *weights))
    return gco.cut_grid_graph(*arrays, n_iter=-1, algorithm="expansion").reshape(cost.shape[:-1])


@GUESSES
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", [mosaic_seams, weak_costs, scribbles])
def test_the_answer_is_about_as_good_as_expansion_moves(family, seed):
    cost, weights = family(np.random.default_rng(seed))
    theirs, floor = potts_energy(cost, weights, expanded_by_gco(cost, weights)), cost.min(-1).sum()
    result = lc.Lifting(cost, lc.Potts(weights)).solve()
    assert result.energy == potts_energy(cost, weights, result.solution.astype(int))
    assert result.status == "converged" and result.lower_bound <= theirs
    assert result.energy - floor <= 1.01 * (theirs - floor)


@GUESSES
@pytest.mark.parametrize("joint", [False, True])
def test_channels_expand_too(joint):
    (first, weights), (second, _) = (scribbles(np.random.default_rng(seed)) for seed in (0, 1))
    theirs = sum(potts_energy(c, weights, expanded_by_gco(c, weights)) for c in (first, second))
    cost = first[..., None] + second[..., None, :] if joint else [first, second]
    assert lc.VectorLifting(cost, lc.Potts(weights)).solve().energy <= 1.01 * theirs


@GUESSES
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["Potts", "TruncatedLinear", "TruncatedQuadratic", "Pairwise"])
def test_weights_of_ten_orders_of_magnitude_leave_no_constant_better(kind, seed):
    rng = np.random.default_rng(seed)
    cost, weights = (
        rng.random((SIDE, SIDE, 5)),
        edges(lambda shape: 10 ** rng.uniform(-5, 5, shape)),
    )
    more = {"Potts": [], "Pairwise": [1 - np.eye(5)]}.get(kind, [2])
    result = lc.Lifting(cost, getattr(lc, kind)(weights, *more)).solve()
    assert result.energy <= cost.sum((0, 1)).min() * (1 + 1e-12)


@GUESSES
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("labels", [2, 3, 4])
def test_no_forbidden_pair_stays_in_a_colouring(labels, seed):
    rng = np.random.default_rng(seed)
    cost, mask = rng.random((32, 32, labels)), rng.random((32, 32)) > 0.2
    assert lc.Lifting(cost, lc.Pairwise(1, 1e6 * np.eye(labels)), mask=mask).solve().energy < 1e6


@GUESSES
@pytest.mark.parametrize("seed", range(4))
def test_no_forbidden_pair_stays_among_ordered_layers(seed):
    rng, steps = np.random.default_rng(seed), np.arange(6) - np.arange(6)[:, None]
    cost, mask = rng.random((32, 32, 6)), rng.random((32, 32)) > 0.2
    table = np.select([steps == 0, steps == 1], [0, 0.1], 1e6)
    assert lc.Lifting(cost, lc.Pairwise(1, table), mask=mask).solve().energy < 1e6


@pytest.mark.parametrize(
    "term", [lc.Quadratic(10), lc.Quadratic(10, False), lc.Huber(40, 4, False)]
)
def test_the_gap_closes_across_a_hole_under_a_curved_term(term):
    rng = np.random.default_rng(0)
    cost = (rng.integers(128, size=(40, 40, 1)) - np.arange(128)) ** 2
    cost[1:-1, 1:-1] = 0
    result = lc.Lifting(cost, term).solve(max_iter=600)
    assert (result.status, result.reason) == ("converged", "gap")


@pytest.mark.parametrize(
    ("term", "options", "reason"),
    [
        (lc.TV(0.2, False), {}, "gap"),
        (lc.TV(0.2), {}, "relaxation"),
        (lc.Potts(0.25), {}, "estimate"),
        (lc.Potts(0.25), {"max_iter": 3}, None),
    ],
)
def test_a_result_says_why_it_has_converged(term, options, reason):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = lc.Lifting(np.random.default_rng(0).random((30, 30, 20)), term).solve(**options)
    assert result.reason == reason and (result.gap <= 1e-3) == (reason == "gap")


def test_a_guess_draws_a_warning_unless_tol_allows_for_it():
    rng = np.random.default_rng(0)
    cost, table = 0.1 * rng.random((20, 20, 6)), rng.random((6, 6))
    with pytest.warns(lc.ConvergenceWarning, match="is a guess.*Try a lower weight"):
        result = lc.Lifting(cost, lc.Pairwise(1, table + table.T + np.eye(6) * 0.2)).solve()
    assert result.reason == "estimate" and result.residual == result.gap > 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lc.Lifting(cost, lc.Pairwise(1, table + table.T + np.eye(6) * 0.2)).solve(result.gap / 5)
