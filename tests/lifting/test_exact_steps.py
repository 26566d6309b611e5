"""Each step on the way to Lifting's bound must round down by itself.

In a whole solve, what one allowance has to spare hides the lack of another.
"""

import math
from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting import sweeps
from liftcore.solvers.lifting.convex_relaxation import anisotropic_minorant
from liftcore.solvers.lifting.level_set_pdhg import open_level_sets
from liftcore.solvers.lifting.level_sets import LevelSetTotals
from liftcore.solvers.lifting.messages import MessageScale
from liftcore.solvers.lifting.pair_tables import pair_tables
from liftcore.solvers.lifting.parts import total_bound
from liftcore.solvers.lifting.slab_messages import not_negative
from liftcore.solvers.lifting.strip import added_below
from liftcore.solvers.lifting.sweeps import message_scale
from tests.exact import fractions, root_above
from tests.labelling.exact_oracles import forced

both_widths = pytest.mark.parametrize("width", [4, 8])

UNIT = 0.3


def scale_of(width, even=True):
    return MessageScale(width, UNIT, 1, math.inf, 1.0, even)


def loaded_messages(cost, term, width, device="cpu"):
    """Return the buffers, and the places of all pixels in them."""
    solver = lc.Lifting(cost, term, device=device)
    problem, places = solver._problem, np.zeros((3, solver._problem.pixels), np.int64)
    for place, axis in zip(places, problem.axes, strict=False):
        place[:] = np.arange(problem.pixels) // axis.stride % axis.length
    return sweeps.loaded_messages(solver._backend, problem, scale_of(width)), places


@both_widths
def test_costs_and_capacities_of_messages(width):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, weight = rng.random((2, 5)), rng.random()
        messages, places = loaded_messages(cost, lc.Quadratic(weight), width)
        excess = fractions(cost) - fractions(cost.min(1, keepdims=True))
        assert np.all(fractions(messages.costs_at(places)) * Fraction(UNIT) <= excess)
        assert (
            0
            < fractions(messages.buffers["capacity"]).max() * Fraction(UNIT)
            <= Fraction(weight) / 2
        )
        # Under a Lipschitz term, a capacity times a distance is at most 1 for an allowed pair.
        messages, _ = loaded_messages(cost, lc.Lipschitz(weight), width)
        assert (
            0 < fractions(messages.buffers["capacity"]).max() * Fraction(weight * (1 + 1e-9)) <= 1
        )


@both_widths
def test_pair_tables(width):
    rng = np.random.default_rng(0)
    labels, table = np.cumsum(rng.random(6)), rng.random((6, 6)) * np.logspace(-44, 0, 6)
    table[0, 0] = 0
    squares = (fractions(labels)[:, None] - fractions(labels)) ** 2
    for term, entries in (lc.Quadratic(1), squares), (lc.Pairwise(1, table), fractions(table)):
        problem = lc.Lifting(np.zeros((2, 6)), term, labels)._problem
        tables = pair_tables(problem, scale_of(width, even=False))
        assert tables.any() and np.all(fractions(tables[0, :36]) <= entries.ravel())


@both_widths
@pytest.mark.parametrize("labels", [12, 300])
def test_a_message_is_at_most_the_term_from_its_cheapest_source(labels, width):
    """A second source all but ties with that one. With 300 labels, a hull chooses between them."""
    for seed in range(4):
        term = lc.Quadratic(np.random.default_rng(seed).random())
        messages, places = loaded_messages(np.zeros((2, labels)), term, width)
        capacity, entries = messages.buffers["capacity"].max(), messages.pairs[0, 1 : labels + 1]
        costs = np.full((1, labels), 1e30)
        costs[0, -2:] = 0, float(capacity) * float(entries[-1]) * (1 + 1e-14 * (seed + 1))
        messages.set_costs(places[:, 1:], costs)
        messages.run([0], None)
        sent = messages.messages_at(places[:, :1], 0)[0][0]
        assert sent.any() and np.all(fractions(sent) <= fractions(entries) * fractions(capacity))


def check_sweeps(grid, width, seeds, device="cpu"):
    """A bound below one step leaves only the constant labellings, and rounds nothing itself."""
    for seed in seeds:
        cost = np.random.default_rng(seed).random((*grid, 2))
        messages, places = loaded_messages(cost, lc.Lipschitz(0.5, False), width, device)
        optimum = fractions(messages.costs_at(places)).sum(0).min()
        assert 0.9 * optimum <= max(messages.run([0] * 8, None)) <= optimum


@both_widths
@pytest.mark.parametrize("grid", [(5,), (2, 3), (2, 2, 2)])
def test_the_sweeps_bound_holds_for_the_loaded_costs(grid, width):
    check_sweeps(grid, width, range(10))


def check_long_sum(grid, seeds, device="cpu"):
    """Every other pixel is held at a label for which the pixels between them pay the same."""
    for seed in seeds:
        cost = forced(np.zeros(grid), 2)
        cost[..., 1::2, :] = np.random.default_rng(seed).random(), 0
        messages, places = loaded_messages(cost, lc.Lipschitz(0.5, False), 8, device)
        optimum = fractions(messages.costs_at(places)[:, 0]).sum()
        assert 0.9 * optimum <= max(messages.run([0, 0], None)) <= optimum


def test_the_sweeps_long_sum():
    check_long_sum((2000,), range(6))


@both_widths
@pytest.mark.parametrize("labels", [[0, 1, 2], [0, 0.7, 2]])
def test_a_truncated_jump_in_wide_integers(labels, width):
    for weight, limit in np.random.default_rng(0).uniform(1, 2, (12, 2)).tolist():
        solver = lc.Lifting(forced([0, 2], 3), lc.TruncatedLinear(weight, limit), labels)
        scale = message_scale(solver._problem, width)
        bound = max(sweeps.loaded_messages(solver._backend, solver._problem, scale).run([0], None))
        assert 0.999 <= bound * Fraction(scale.unit) / Fraction(weight) / Fraction(limit) <= 1


def test_the_way_back_from_the_units_of_messages():
    method = lc.Lifting([[0, 1], [1, 0]], lc.Quadratic(1))._method.sweeps
    for bound in np.random.default_rng(0).random(20).tolist():
        assert 0 < method._proven(bound, scale_of(4)) <= Fraction(bound) * Fraction(UNIT)


def test_a_cost_that_underflows_in_float32():
    method = lc.Lifting([[0, 1], [1, 0]], lc.Quadratic(1))._method.sweeps
    for tiny in np.random.default_rng(0).uniform(1e-45, 1e-44, 8).tolist():
        messages, _ = loaded_messages([[0, tiny], [np.inf, 0]], lc.Lipschitz(0.5), 4)
        assert method._proven(max(messages.run([0], None)), messages.scale) <= tiny


@pytest.mark.parametrize("axes", [2, 3])
def test_the_cube_lies_inside_the_ball(axes):
    problem = lc.Lifting(np.zeros((2,) * (axes + 1)), lc.Huber(1, 1))._problem
    assert sum(Fraction(axis.spacing) ** -2 for axis in anisotropic_minorant(problem).axes) <= 1


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_strips_costs_with_their_message(dtype):
    rng = np.random.default_rng(0)
    cost = (rng.random((40, 3)) * [1e-3, 1, 1]).astype(dtype)
    least = cost.min(1).astype(float)
    for message in -rng.random(cost.shape), -cost * 0.999, 1e3 * -cost:
        message = message.astype(dtype)
        total = fractions(cost) - fractions(least)[:, None] + fractions(message)
        assert np.all(fractions(added_below(cost, least, message)[0]) <= total)


@both_widths
def test_a_ranks_part_of_the_costs_at_a_seam(width):
    """The part is a rounded difference. It is raised to 0, and then stored in the kernels' type."""
    for seed in range(20):
        costs, lent = np.random.default_rng(seed).random((2, 3, 4)) * [[[1]], [[2.1]]]
        part, added = not_negative(costs - lent, width)
        raised = fractions(part.astype(f"f{width}")) - (fractions(costs) - fractions(lent))
        assert part.min() >= 0 and raised.max(1).clip(0).sum() <= added


def test_the_sums_over_ranks():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        parts = rng.random((3, 2))
        assert total_bound(parts.tolist()) <= (fractions(parts) * [1, -1]).sum()
        parts[:, 1] += 1
        totals = [LevelSetTotals(0, bound, 0, 0, 0, 0, by) for bound, by in parts.tolist()]
        undivided = fractions(parts).prod(1).sum()
        assert LevelSetTotals.joined(totals).bound <= undivided / Fraction(parts[:, 1].max())


def loaded_level_sets(cost, weight, width, mask=None):
    """Return the buffers, and their cells (row, tile, label, field, lane).

    The fields are the cost, the column and the duals. After the last label comes the radius.
    """
    solver = lc.Lifting(cost, lc.TV(weight), mask=mask)
    problem = solver._problem
    level_sets = open_level_sets(solver._backend, problem, UNIT, width)
    level_sets.start(solver._method.incumbent.labelling, None)
    shape = problem.lengths[1], -1, cost.shape[-1] + 1, 4, level_sets.layout.lanes
    return level_sets, level_sets.cells[0].reshape(shape)


@both_widths
def test_costs_and_radii_of_level_sets(width):
    for price, weight in np.random.default_rng(0).random((20, 2)).tolist():
        _, cells = loaded_level_sets(np.tile([0, price], (2, 2, 1)), weight, width)
        cost, radius = fractions(cells[0, 0, 1:, 0, 0]) * Fraction(UNIT)
        assert 0 < cost <= price and 0 < radius <= weight


@both_widths
@pytest.mark.parametrize("copies", [1, 1000])
def test_the_level_sets_bound_holds_for_duals_that_are_too_long(copies, width):
    """Each copy has one pixel with a diagonal step, whose dual is the only one that counts."""
    cost = np.tile(forced([[0, 1, 0], [1, 0, 0]], 2), (1, copies, 1))
    mask = np.tile([[True, True, False], [True, False, False]], (1, copies))
    for seed in range(20 if copies == 1 else 6):
        rng = np.random.default_rng(seed)
        level_sets, cells = loaded_level_sets(cost, rng.random(), width, mask)
        radius = cells[0, 0, 2, 0, 0]
        first = np.arange(cells[0, :, 0, 0].size).reshape(-1, 1, level_sets.layout.lanes)
        cells[0, :, 1, 2:] = radius * rng.uniform(0.8, 1) * (first % 3 == 0) * (first < 3 * copies)
        bound = level_sets.certify(0.5, 0, np.zeros(mask.size, np.int32)).bound
        optimum = copies * Fraction(float(radius)) * Fraction(UNIT) * root_above(2)
        assert 0.999 * optimum <= bound <= optimum
