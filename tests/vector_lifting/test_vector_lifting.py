import itertools

import numpy as np
import pytest

import liftcore as lc
from liftcore.runtime import cpu
from tests.labelling import oracles
from tests.vector_lifting.oracles import COUPLINGS, TERMS, brute_force, random_case, relaxed_optimum

MODELS = list(itertools.product(TERMS, COUPLINGS, [True, False]))
TINY = [
    ((2, 2), (3, 2)),
    ((4,), (2, 3)),
    ((2, 1, 2), (2, 2, 2)),
    ((2, 3), (2, 2)),
    ((2, 2, 2), (2, 1)),
]
SMALL = [((2, 3), (3, 4)), ((2, 2, 2), (3, 2)), ((3, 2), (2, 3, 3))]


def check_against_brute_force(case, iterations=150, **options):
    optimum, seen = brute_force(case), []
    result = case.solver(**options).solve(0, max_iter=iterations, callback=seen.append)
    for each in [*seen, result]:
        assert each.lower_bound <= optimum + 1e-12
        assert each.energy == pytest.approx(case.energy(each.solution), abs=1e-12)
    above_floor = result.energy - case.floor
    assert result.gap * above_floor == pytest.approx(result.energy - result.lower_bound, abs=1e-9)
    return result, optimum


def check_against_cvxpy(case, **options):
    optimum, result = relaxed_optimum(case), case.solver(**options).solve(3e-4, max_iter=30_000)
    assert result.status == "converged"
    scale = result.energy - case.floor
    assert result.lower_bound >= optimum - 1e-3 * scale
    if result.gap > 3e-4:  # else the labelling itself is optimal
        assert optimum - 1e-3 * scale <= result.relaxed_bound <= optimum + 1e-6 * scale
        assert result.relaxed_energy == pytest.approx(optimum, abs=1e-3 * scale)


@pytest.mark.parametrize("number", range(len(MODELS)), ids=[str(model) for model in MODELS])
def test_the_bound_holds_at_every_evaluation(number, monkeypatch):
    levels = cpu.supported_levels()
    monkeypatch.setenv("LIFTCORE_SIMD", levels[number % len(levels)])
    for turn, joint in enumerate([True, False]):
        grid, counts = TINY[(number + 2 * turn) % len(TINY)]
        seed = number // 2 + number + turn
        check_against_brute_force(random_case(seed, grid, counts, joint, *MODELS[number]))


@pytest.mark.parametrize("number", range(len(MODELS)), ids=[str(model) for model in MODELS])
def test_each_relaxation_matches_cvxpy(number):
    joint = (number + number // 2 + number // 8) % 2 == 0
    check_against_cvxpy(random_case(number // 3, *SMALL[number % 3], joint, *MODELS[number]))


def test_most_small_problems_are_solved_exactly():
    cases = [random_case(seed, (2, 2), (3, 3), joint=True) for seed in range(20)]
    outcomes = [check_against_brute_force(case, rounding="best") for case in cases]
    assert sum(result.energy <= optimum + 1e-12 for result, optimum in outcomes) >= 18


@pytest.mark.parametrize("isotropic", [False, True])
def test_one_channel_gives_what_lifting_gives(isotropic):
    case = oracles.random_case(1, (9, 11), 6, isotropic)
    scalar = case.solver().solve()
    for cost in case.cost, [case.cost]:
        arguments = case.regularizer(), [case.labels], case.spacing, case.mask
        result = lc.VectorLifting(cost, *arguments).solve()
        assert (result.energy, result.lower_bound) == (scalar.energy, scalar.lower_bound)
        np.testing.assert_array_equal(result.solution[..., 0], scalar.solution)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("labels", [7, 37])
@pytest.mark.parametrize(
    "term",
    [
        lc.TV(0.02, True, "l1"),
        lc.TV(0.02, False, "l1"),
        lc.Huber(0.05, 3, False, "l1"),
        lc.Quadratic(0.01, False, "l1"),
        lc.Lipschitz(4, False, "l1"),
    ],
    ids=lambda term: f"{type(term).__name__}-{term.isotropic}",
)
def test_unjoined_channels_add_up_to_liftings_answers(term, labels, joint, simd):
    """With more labels than lanes, and against kernels that share no code with these."""
    rng = np.random.default_rng(0)
    parts = [rng.random((5, 6, count)) for count in (labels, labels - 2)]
    apart = [lc.Lifting(part, term).solve(1e-5) for part in parts]
    optimum = sum(result.lower_bound for result in apart)
    cost = parts[0][..., None] + parts[1][..., None, :] if joint else parts
    result = lc.VectorLifting(cost, term).solve(2e-3)
    scale = result.energy - sum(part.min(-1).sum() for part in parts)
    assert optimum - 2e-3 * scale <= result.lower_bound <= optimum + 2e-5 * scale


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", ">f8", "i4"])
def test_every_type_of_cost_gives_the_same_optimum(dtype, simd):
    rng, labels = np.random.default_rng(0), np.arange(19)
    wanted = np.kron(rng.integers(2, 17, (2, 2, 2)), np.ones((4, 4, 1), int))
    apart = abs(labels - wanted[..., :1])[..., None] + abs(labels - wanted[..., 1:])[..., None, :]
    cost = np.minimum(60 * apart, 200) + rng.integers(0, 40, apart.shape)
    result = lc.VectorLifting(cost.astype(dtype), lc.TV(2, False, "l1")).solve(1e-5)
    assert np.array_equal(result.solution, wanted)
    assert result.gap <= 1e-5


@pytest.mark.parametrize("scale", [1e-30, 1e25])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_scaling_changes_nothing(scale, dtype):
    cost = np.random.default_rng(0).random((4, 5, 3, 4))
    plain = lc.VectorLifting(cost, lc.TV(0.2)).solve(1e-4)
    scaled = lc.VectorLifting((scale * cost).astype(dtype), lc.TV(scale * 0.2)).solve(1e-4)
    assert scaled.lower_bound / scale == pytest.approx(plain.lower_bound, rel=1e-3)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [1e3, 1e12])
def test_a_stiff_term_gives_the_best_constant(weight, isotropic):
    rng = np.random.default_rng(0)
    parts = [rng.random((6, 7, 5)), rng.random((6, 7, 4))]
    result = lc.VectorLifting(parts, lc.TV(weight, isotropic)).solve()
    best = sum(part.sum((0, 1)).min() for part in parts)
    assert result.lower_bound <= best <= result.energy <= best + 1e-9


@pytest.mark.parametrize("grid, counts", [((1, 1), (3, 2)), ((3, 4), (1, 1)), ((1,), (1, 4))])
def test_trivial_problems_need_no_iteration(grid, counts):
    cost = np.random.default_rng(0).random(grid + counts)
    result = lc.VectorLifting(cost, lc.TV(1)).solve()
    assert (result.iterations, result.gap, result.solution.shape) == (0, 0, (*grid, 2))
    assert result.energy == pytest.approx(cost.min((-1, -2)).sum())


@pytest.mark.parametrize("grid", [(40, 50), (6, 15, 20)])
def test_threads_and_pauses_change_nothing(grid):
    cost = np.random.default_rng(0).random((*grid, 3, 3), np.float32)
    solvers = [lc.VectorLifting(cost, lc.TV(0.1, True, "spectral"), threads=n) for n in (1, 2)]
    one, two = (solver.solve(max_iter=45) for solver in solvers)
    assert one.relaxed_energy is not None
    assert (one.energy, one.lower_bound) == (two.energy, two.lower_bound)
    assert solvers[0].solve(max_iter=20).lower_bound > one.lower_bound


def test_interpolation_lies_between_the_labels_and_is_closer():
    ramp = np.broadcast_to(np.linspace(0.1, 0.9, 40), (6, 40))
    labels = np.linspace(0, 1, 6)
    costs = [(truth[..., None] - labels) ** 2 for truth in (ramp, 1 - ramp)]
    result = lc.VectorLifting(costs, lc.Huber(1, 0.5), [labels] * 2).solve(0, max_iter=300)
    errors = [np.abs(u[..., 0] - ramp).mean() for u in (result.interpolated, result.solution)]
    assert errors[0] < errors[1]
    assert 0.02 < np.abs(result.interpolated - result.solution).max() < 0.2


def test_boxes_are_rare_only_under_random_costs():
    rng, term = np.random.default_rng(0), lc.TV(0.3)
    noise = rng.random((12, 12, 6, 6))
    assert lc.VectorLifting(noise, term).solve(1e-2).box_share < 0.5
    noise[:, :6, 1, 4] = noise[:, 6:, 3, 2] = -1
    clear = lc.VectorLifting(noise, term).solve(0, max_iter=100)
    assert clear.relaxed_energy is not None and clear.box_share == 1


@pytest.mark.parametrize("change", [np.negative, np.flip, lambda cost: 256 * cost])
def test_a_borrowed_cost_may_not_change(change):
    cost = np.random.default_rng(0).random((96, 96, 16, 16))
    solver = lc.VectorLifting(cost, lc.TV(0.01))
    cost[50, 50] = change(cost[50, 50]).copy()
    with pytest.raises(ValueError, match="cost has changed"):
        solver.solve()


def test_an_active_lipschitz_bound_converges_and_beats_a_constant():
    rng, labels = np.random.default_rng(0), np.linspace(0, 1, 12)
    image = np.kron(rng.random((2, 2, 2)), np.ones((6, 6, 1))) + rng.normal(0, 0.1, (12, 12, 2))
    costs = [np.minimum((plane[..., None] - labels) ** 2, 0.1) for plane in image.T]
    result = lc.VectorLifting(costs, lc.Lipschitz(0.1), [labels] * 2).solve(max_iter=3000)
    assert result.status == "converged"
    assert result.energy <= sum(cost.sum((0, 1)).min() for cost in costs) + 1e-12


def spoiled(value, at):
    cost = np.zeros((2, 3, 2, 2))
    cost[at] = value
    return cost


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"cost": np.zeros((3, 3))}, ValueError, "1 to 3 grid axes"),
        ({"cost": []}, ValueError, "one volume for each channel"),
        ({"cost": [np.zeros((2, 3)), np.zeros((3, 3))]}, ValueError, "all on one grid"),
        ({"cost": spoiled(np.nan, (1, 2, 1, 0))}, ValueError, r"NaN at \(1, 2, 1, 0\)"),
        ({"cost": spoiled(np.inf, (0, 1))}, ValueError, r"every label at pixel \(0, 1\)"),
        ({"cost": list(spoiled(-np.inf, (1, 0, 0, 1)))}, ValueError, r"cost\[1\] must be finite"),
        ({"cost": np.broadcast_to(0, (10**5, 10**5, 9, 9))}, MemoryError, "fewer labels"),
        ({"labels": [0, 1]}, TypeError, "one array of values for each channel"),
        ({"labels": [[0, 1], [1, 0]]}, ValueError, r"labels\[1\] must be increasing"),
        ({"regularizer": 1.0}, TypeError, "regularizer must be"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lc.VectorLifting(**{"cost": spoiled(0, 0), "regularizer": lc.TV(1)} | arguments)


def test_an_impossible_lipschitz_bound_is_refused():
    cost = np.where(np.eye(3)[[0, 2]], 0, np.inf)
    with pytest.raises(ValueError, match="Lipschitz bound"):
        lc.VectorLifting([cost, cost], lc.Lipschitz(1))
