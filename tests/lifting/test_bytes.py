"""Message passing in bytes, against enumeration, the linear programme and wider numbers."""

import itertools

import numpy as np
import pytest

import liftcore as lc
from liftcore.solvers.lifting import byte_sweeps
from tests.labelling import exact_oracles as exact
from tests.lifting.test_coarse_start import start_coarse_at_any_size
from tests.lifting.test_strips import in_strips

pytestmark = pytest.mark.filterwarnings("ignore::liftcore.ConvergenceWarning")


def in_bytes(solver):
    return solver._method.sweeps.entry_bytes == 1


def drawn(seed, grid, labels):
    rng, limit = np.random.default_rng(seed), [1, 2, 3, 4, 6, 9, 16][seed % 7]
    cost = rng.integers(256 >> seed % 3, size=(*grid, labels), dtype=np.uint8)
    weights = list(rng.integers((255 >> seed % 4) // limit + 1, size=(2, *grid)))
    return cost, weights, limit, rng.random(grid) < 0.9 if seed % 2 else np.ones(grid, bool)


def terms_of(weight, limit, labels):
    return weight * np.minimum(np.abs(np.arange(labels) - np.arange(labels)[:, None]), limit)


def optimum_of_two_rows(cost, weights, limit, mask):
    """Dynamic programming over the pairs of labels in a column."""
    cost, labels, total = cost * mask[..., None].astype(int), cost.shape[-1], 0
    for x in range(cost.shape[1]):
        for y in range(2 * (x > 0)):  # each turn moves one row on, and swaps the axes
            terms = terms_of(weights[1][y, x - 1] * mask[y, x - 1 : x + 1].all(), limit, labels)
            total = (total[:, :, None] + terms[:, None]).min(0)
        between = terms_of(weights[0][0, x] * mask[:, x].all(), limit, labels)
        total = total + cost[0, x, :, None] + cost[1, x] + between
    return total.min()


@pytest.mark.parametrize("labels", [12, 32, 33, 70, 200])
@pytest.mark.parametrize("seed", range(14))
def test_each_bound_holds_and_comes_close(seed, labels, simd, monkeypatch):
    if seed % 5 == 0:
        start_coarse_at_any_size(monkeypatch)
    cost, weights, limit, mask = drawn(seed, (2, 7), labels)
    optimum = optimum_of_two_rows(cost, weights, limit, mask)
    given = cost.astype("u2" if seed % 3 == 1 else "u1")
    solver = lc.Lifting(given, lc.TruncatedLinear(weights, limit), mask=mask, memory=1e9)
    solver._method.sweeps.widest_entry_bytes = 1
    for _ in range(12):
        result = solver.solve(0, max_iter=2)
        assert in_bytes(solver) and result.lower_bound <= optimum <= result.energy
    assert result.lower_bound >= optimum - 0.05 * (optimum - cost.min(-1)[mask].sum()) - 2


@pytest.mark.parametrize("seed", range(12))
def test_rounded_costs_and_weights_keep_the_bound_in_exact_fractions(seed, monkeypatch):
    monkeypatch.setattr(byte_sweeps, "FEWEST_LABELS", 2)
    monkeypatch.setattr(byte_sweeps.ByteFit, "rounds_well", lambda *_: True)
    rng = np.random.default_rng(seed)
    cost, spacing = rng.random((2, 2, 3)) + 1e6 * (seed % 2), rng.uniform(0.5, 2, 2)
    cost[0, 0, 0] = np.inf
    term = lc.TruncatedLinear(rng.random((2, 2)), rng.uniform(0.2, 3))
    solver = lc.Lifting(cost, term, [0, 0.7, 1.4], spacing)
    solver._method.sweeps.widest_entry_bytes = 1
    result = solver.solve(0.05, max_iter=20)
    optimum = exact.least_energy(cost, term, [0, 0.7, 1.4], spacing)
    assert in_bytes(solver) and optimum - 0.2 < result.lower_bound <= optimum


def scene(dtype="u1"):
    rng, truth = np.random.default_rng(0), np.indices((150, 90)).sum(0) // 25 * 4
    cost = 20 * np.minimum(np.abs(np.arange(40) - truth[..., None]), 3)
    return (cost + rng.integers(170, size=cost.shape)).astype(dtype), lc.TruncatedLinear(50, 4)


def test_threads_and_builds_change_nothing(simd):
    results = [lc.Lifting(*scene(), threads=n).solve(0.02) for n in (1, 2)]
    assert np.array_equal(*(each.solution for each in results))
    assert results[0].lower_bound == results[1].lower_bound and results[0].reason == "gap"


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("seed", range(7))
def test_a_line_takes_the_best_of_its_neighbours_labels(seed, axis):
    rng, grid = np.random.default_rng(seed), (2, 6)[:: 1 - 2 * axis]
    cost, weights, limit, _ = drawn(seed, grid, 12)
    solver = lc.Lifting(cost, lc.TruncatedLinear(weights, limit), memory=1e9)
    solver.solve(0, max_iter=1)

    def energy(lines):
        labels = np.moveaxis(lines, 0, axis)
        steps = (abs(np.diff(labels, axis=a, append=labels.take([-1], a))) for a in (0, 1))
        pairs = sum((w * np.minimum(s, limit)).sum() for w, s in zip(weights, steps, strict=True))
        return np.take_along_axis(cost, labels[..., None], 2).sum() + pairs

    start = rng.integers(4, size=(2, 6), dtype=np.int32)
    labels, byte_grid = np.moveaxis(start, 0, axis).copy(), solver._method.sweeps.messages._grid
    byte_grid.kernels.launch("improve_lines", byte_grid.struct(), labels, axis)
    end = np.moveaxis(labels, axis, 0)
    choices = list(itertools.product([False, True], repeat=6))
    half = np.array([start[0], end[1]])  # the last line moves first
    assert energy(half) == min(energy(np.array([start[0], np.where(c, *start)])) for c in choices)
    assert energy(end) == min(energy(np.array([np.where(c, *half), end[1]])) for c in choices)


def test_bytes_take_under_half_of_the_memory():
    spent = [lc.Lifting(*scene(dtype))._backend.budget._spent for dtype in ("u1", "f4")]
    assert spent[0] < 0.5 * spent[1]


def test_only_a_loose_tol_rounds_costs_to_bytes():
    cost, term = scene(float)
    for tol in 0.1, 0.01:
        solver = lc.Lifting(cost + np.random.default_rng(0).random(cost.shape), term)
        assert solver.solve(tol).gap <= tol and in_bytes(solver) == (tol == 0.1)


def test_wider_messages_go_on_from_the_bytes(simd):
    solver = lc.Lifting(*scene())
    reached = solver.solve(0, max_iter=8).lower_bound - solver._floor
    assert in_bytes(solver) and (sweeps := solver._method.sweeps.widen())
    assert sweeps.run([0], solver._method._tilt())[0] > reached


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("tol", [0.1, 1e-3])
def test_costs_beyond_a_byte_start_in_wider_numbers(dtype, tol):
    cost, term = scene(dtype)
    solver = lc.Lifting(20 * cost, term)
    assert not in_bytes(solver) and not solver._problem.narrow
    assert solver.solve(tol, max_iter=12).reason == "gap"


def test_costs_that_would_round_to_nothing_do_so_too():
    assert not in_bytes(lc.Lifting(scene(float)[0] / 1000, lc.Potts(50)))


def test_a_strip_that_cannot_widen_names_the_users_budget():
    solver = in_strips(lambda **memory: lc.Lifting(*scene(), **memory))
    with pytest.warns(lc.ConvergenceWarning) as caught:
        solver.solve(1e-6, max_iter=200)
    assert any(f"{solver._backend.budget._allowed:,.0f}" in str(each.message) for each in caught)


def test_marginals_are_like_those_of_wider_numbers(simd):
    cost, term = scene()
    solvers = lc.Lifting(cost, term), lc.Lifting(cost + 0.5, term)
    results = [solver.solve(0, max_iter=12) for solver in solvers]
    narrow, wide = (solver.marginals().values for solver in solvers)
    assert in_bytes(solvers[0]) and np.mean(narrow.argmin(-1) == results[0].solution) > 0.98
    assert np.corrcoef(narrow.ravel(), wide.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("masked", "seed"), list(itertools.product([False, True], range(2))))
def test_strips_stay_in_bytes(masked, seed):
    cost, term = scene()
    cost = np.vstack([cost, cost[::-1]])[seed:]
    mask = np.random.default_rng(seed).random(cost.shape[:2]) < 0.9 if masked else None
    whole = lc.Lifting(cost, term, mask=mask).solve()
    solver = in_strips(lambda **memory: lc.Lifting(cost, term, mask=mask, **memory))
    result = solver.solve(5e-3)
    assert solver._problem.cost.dtype == np.uint8 and result.gap <= 5e-3
    assert all(each.lower_bound <= whole.energy for each in result.history)
    pinned = np.where(np.arange(40) == np.nan_to_num(result.solution)[..., None], cost, np.inf)
    assert lc.Lifting(pinned, term, mask=mask).solve(max_iter=0).energy == result.energy
