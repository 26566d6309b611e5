import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import liftcore as lc
from liftcore import operators
from liftcore.core.differences import Differences
from liftcore.solvers.primal_dual import stress
from liftcore.solvers.primal_dual.buffers import slot_count
from tests.labelling.oracles import remembered
from tests.primal_dual.oracles import convex_optimum, differences, matrix_of

GRID, VOLUME = (4, 6), (3, 3, 4)


def uniform(shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def holed(data):
    return np.where(uniform(data.shape, 9) < 0.25, np.nan, data)


GREY, COLOUR, SOLID = uniform((*GRID, 1)), uniform((*GRID, 3)), uniform((*VOLUME, 2))
FIELD = 0.05 + 0.2 * uniform(GRID, 1)
TGV = lc.TGV(0.1, 0.12)
POINTWISE = {
    "tv": (GREY, lc.TV(0.15), {}),
    "wide": (uniform((2, 37, 1)), lc.TV(0.2), {}),
    "chain": (uniform((19, 2)), lc.TV(0.2, coupling="max"), {}),
    "far from 0": (1e4 + 50 * GREY, lc.TV(5), {"spacing": [0.5, 2]}),
    "huber": (COLOUR, lc.Huber(FIELD, 0.1), {"confidence": 0.5 + uniform(COLOUR.shape, 2)}),
    "anisotropic": (COLOUR, lc.TV([FIELD, 0.1], False, "l2"), {"spacing": [1, 1.5]}),
    "l1 coupling": (SOLID, lc.Huber(0.1, 0.2, True, "l1"), {"spacing": [2, 1, 1.3]}),
    "max": (COLOUR, lc.Huber(0.3, 0.1, True, "max"), {}),
    "spectral": (COLOUR, lc.TV(0.2, True, "spectral"), {}),
    "spectral volume": (uniform((2, 2, 3, 3)), lc.Huber(0.2, 0.1, True, "spectral"), {}),
    "l1": (holed(COLOUR), lc.TV(0.7), {"fit": "l1"}),
    "joint l1": (
        COLOUR,
        lc.TV(0.5),
        {"fit": "joint-l1", "confidence": np.dstack([4 * FIELD + 0.5] * 3)},
    ),
    "joint l1 tgv": (holed(COLOUR), lc.TGV(0.5, 0.5), {"fit": "joint-l1"}),
    "holes": (holed(GREY), lc.TV(0.1), {"bounds": (0.4, None)}),
    "box": (GREY, lc.TV(1), {"fit": "box", "margin": 0.3 * uniform(GREY.shape, 3)}),
    "equality": (holed(COLOUR), lc.Huber(1, 0.2), {"fit": "equality"}),
    "tgv": (COLOUR, lc.TGV(FIELD, 0.15), {"spacing": [1.5, 0.8]}),
    "tgv wide": (uniform((3, 35, 1)), TGV, {}),
    "tgv chain": (uniform((12, 1)), TGV, {}),
    "tgv volume": (SOLID, TGV, {"spacing": [2, 1, 1.3]}),
    "tgv l1": (GREY, lc.TGV(0.6, 0.5), {"fit": "l1"}),
    "tgv margin": (COLOUR, lc.TGV(0.3, 0.3), {"margin": 0.1, "bounds": (0, 0.95)}),
    "tgv pinned": (uniform((6, 6, 1)).cumsum(0), lc.TGV(1, 0.5), {"confidence": 1e5}),
    "tgv holes": (holed(GREY), TGV, {"fit": "equality"}),
    "tgv holed volume": (holed(SOLID), TGV, {"spacing": [2, 1, 1.3]}),
    "tgv holed chain": (holed(uniform((14, 1))), TGV, {"fit": "l1"}),
    "poisson": (np.floor(6 * COLOUR), lc.TV(0.3), {"fit": "poisson"}),
    "poisson holes": (holed(40 * GREY), lc.Huber(0.2, 3), {"fit": "poisson", "bounds": (5, 30)}),
    "poisson tgv": (np.floor(5 * SOLID), lc.TGV(0.3, 0.4), {"fit": "poisson", "confidence": 2}),
}


def measured(operator, channels=1):
    data = np.moveaxis(operator.forward(uniform((channels, *operator.shape))), 0, -1)
    return data + 0.02 * uniform(data.shape, 1) * (data != 0)


KERNEL, SAMPLED = uniform((3, 2)) / 3, (uniform(GRID, 4) < 0.6) | (np.arange(6) == 3)
BLUR, SHRINK = operators.Convolution(KERNEL, GRID, "valid"), operators.Downsampling(GRID, 2, "dct")
WRAP, RADON = operators.Convolution(KERNEL, GRID, "wrap"), operators.Radon(GRID, [0, 50, 100])
FOURIER, SOLID_SHRINK = (
    operators.Fourier(SAMPLED, real=True),
    operators.Downsampling(VOLUME, (3, 1, 2)),
)
SLOPES = operators.Convolution([[1, -1]], GRID, "valid")
THROUGH = {
    "blur": (BLUR, 2, lc.TV(0.02), {}),
    "blur l1": (BLUR, 1, lc.Huber(0.1, 0.1), {"fit": "l1"}),
    "blur joint l1": (BLUR, 3, lc.TV(0.1), {"fit": "joint-l1"}),
    "blur box": (BLUR, 1, lc.TV(1), {"fit": "box", "margin": 0.05}),
    "blur tgv": (BLUR, 2, lc.TGV(0.02, 0.02), {"confidence": 0.5 + uniform((2, 5, 2))}),
    "wrap": (WRAP, 2, lc.Huber(0.02, 0.1, False, "max"), {"spacing": [2, 1]}),
    "zoom": (SHRINK, 2, lc.TV(1, True, "l1"), {"fit": "equality"}),
    "zoom tgv": (SHRINK, 1, TGV, {"fit": "equality"}),
    "zoom volume": (SOLID_SHRINK, 1, lc.TV(0.05), {"fit": "l1"}),
    "radon": (RADON, 1, lc.TV(0.1), {"bounds": (0.3, 0.7)}),
    "fourier": (FOURIER, 1, lc.TV(0.05), {}),
    "poisson blur": (BLUR, 1, lc.TV(0.02), {"fit": "poisson"}),
    "poisson wrap tgv": (WRAP, 2, lc.TGV(0.01, 0.02), {"fit": "poisson"}),
    "radon tgv": (RADON, 1, TGV, {"bounds": (0.4, None), "spacing": [1, 2]}),
    "fourier tgv": (FOURIER, 1, lc.TGV(0.05, 0.05), {}),
    "zoom volume tgv": (operators.Downsampling(VOLUME, (1, 1, 2)), 1, lc.TGV(0.05, 0.05), {}),
    "blind to constants": (SLOPES, 1, lc.TV(0.05), {}),
    "mask": (operators.Mask(SAMPLED), 2, lc.TV(0.05), {}),
}


def problem(name):
    if name in POINTWISE:
        data, term, options = POINTWISE[name]
        return data, term, None, options
    operator, channels, term, options = THROUGH[name]
    return measured(operator, channels), term, operator, options


@remembered
def optimum_of(name):
    data, term, operator, options = problem(name)
    return convex_optimum(data, term, operator, **options)


def solver_of(name, **place):
    data, term, operator, options = problem(name)
    return lc.PrimalDual(data, term, operator, channel_axis=-1, **options, **place)


def check_against_cvxpy(name, tol=1e-6, **place):
    optimum, result = optimum_of(name), solver_of(name, **place).solve(tol, max_iter=50_000)
    assert result.status == "converged"
    assert result.energy == pytest.approx(optimum, rel=10 * tol)
    assert all(
        step.lower_bound <= optimum * (1 + 2e-7) for step in result.history if step.lower_bound
    )
    return result


@pytest.mark.parametrize("name", POINTWISE)
def test_pointwise_fits_match_cvxpy(name, simd):
    result = check_against_cvxpy(name)
    assert result.gap < 1e-3


@pytest.mark.parametrize("name", THROUGH)
def test_fits_through_operators_match_cvxpy(name):
    result = check_against_cvxpy(name)
    assert result.lower_bound > 0.99 * result.energy


@pytest.mark.parametrize("name", [*POINTWISE, *THROUGH])
def test_early_figures_are_true(name):
    solver = solver_of(name)
    for _ in range(12):
        result = solver.solve(0, max_iter=1)
        assert (result.lower_bound or 0) <= optimum_of(name) * (1 + 2e-7)
    data, term, operator, options = problem(name)
    energy = convex_optimum(data, term, operator, result.solution, **options)
    if isinstance(term, lc.TGV):  # its slopes are not the best ones yet
        assert energy <= result.energy * (1 + 1e-6)
    else:
        assert energy == pytest.approx(result.energy, rel=1e-6)


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
@pytest.mark.parametrize("fit", ["l2", "equality"])
def test_matrices_do_what_the_operator_does(form, fit):
    data, term = measured(BLUR), lc.TV(0.02)
    solver = lc.PrimalDual(data.ravel(), term, form(matrix_of(BLUR)), fit=fit, shape=GRID)
    result = solver.solve(1e-6, max_iter=50_000)
    assert result.solution.shape == GRID
    assert result.energy == pytest.approx(convex_optimum(data, term, BLUR, fit=fit), rel=1e-5)


@pytest.mark.parametrize("coils", [None, uniform((2, *GRID)) + 1j * uniform((2, *GRID), 1)])
def test_a_complex_image_is_two_joined_channels(coils):
    operator = operators.Fourier(SAMPLED, coils)
    data = operator.forward(GREY[..., 0] * np.exp(2j * uniform(GRID, 5)))
    result = lc.PrimalDual(data, lc.TV(0.05), operator).solve(1e-6)
    parts = np.stack([result.solution.real, result.solution.imag], -1)
    misfit = np.sum(np.abs(operator.forward(result.solution) - data) ** 2) / 2
    assert result.energy == pytest.approx(misfit + convex_optimum(parts, lc.TV(0.05), at=parts))
    assert 0.999 * result.energy < result.lower_bound <= result.energy


def test_tgv_leaves_a_ramp_that_tv_flattens():
    y, x = np.indices((60, 70))
    ramp = 0.01 * x - 0.007 * y
    tgv, tv = (lc.PrimalDual(ramp, term).solve() for term in (lc.TGV(0.05, 0.1), lc.TV(0.05)))
    assert np.abs(tgv.solution - ramp).max() < 1e-9 < 1e-2 < np.abs(tv.solution - ramp).max()


@pytest.mark.parametrize("shape", [(300, 200), (20, 40, 60)])
@pytest.mark.parametrize("term", [lc.TV(0.1), TGV])
def test_threads_change_nothing(shape, term):
    one, two = (lc.PrimalDual(uniform(shape), term, threads=n).solve(max_iter=40) for n in (1, 2))
    assert np.array_equal(one.solution, two.solution) and one.lower_bound == two.lower_bound


@pytest.mark.parametrize("fit", ["l2", "l1"])
@pytest.mark.parametrize("weight", [0, 1e-14, 1e-6, 1e6])
def test_extreme_weights(weight, fit):
    data = uniform((7, 9))
    solution = lc.PrimalDual(data, lc.TV(weight), fit=fit).solve().solution
    level = np.mean(data) if fit == "l2" else np.median(data)
    np.testing.assert_allclose(
        solution, level if weight > 1 else data, atol=0.03 if weight > 1 else 1e-5
    )


@pytest.mark.parametrize("data", [[[3.0]], np.full((4, 1, 5), 7), np.zeros(3)])
def test_a_constant_needs_no_iteration(data):
    result = lc.PrimalDual(data, TGV).solve()
    assert result.iterations == 0 and np.array_equal(result.solution, data)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"regularizer": lc.Lipschitz(1)}, TypeError, "TV or Huber or TGV"),
        (
            {"data": [[0, np.inf]]},
            ValueError,
            r"data must be NaN or below 1e100 in size, got inf at \(0, 1\)",
        ),
        ({"data": [np.nan]}, ValueError, "not NaN"),
        ({"data": [1j]}, TypeError, "real numbers"),
        ({"data": np.broadcast_to(0, (10**6, 10**6))}, MemoryError, "smaller image"),
        ({"operator": BLUR}, ValueError, r"the operator's shape \(2, 5\)"),
        ({"fit": "box"}, ValueError, "margin is needed"),
        ({"margin": -1}, ValueError, "margin must be 0 or more"),
        (
            {"confidence": np.ones(3)},
            ValueError,
            r"confidence must be a number or have shape \(4, 6\)",
        ),
        ({"bounds": (1, 0)}, ValueError, "lower may not be above upper"),
        ({"bounds": (2, 3), "fit": "equality"}, ValueError, "within the margin"),
        ({"initial": np.nan}, ValueError, "initial must be finite"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lc.PrimalDual(**{"data": np.zeros(GRID), "regularizer": lc.TV(1)} | arguments)


@pytest.mark.parametrize(("weight", "epsilon"), [(1e18, 1e30), (1e22, 1e26), (1e23, 1e25)])
def test_a_huge_huber_epsilon_gives_the_quadratic_term(weight, epsilon):
    data = uniform((5, 6))
    stiffness = weight / epsilon * sum(step.T @ step for step in differences(data.shape))
    best = np.linalg.solve(np.eye(data.size) + stiffness, data.ravel())
    optimum = (np.sum((best - data.ravel()) ** 2) + best @ stiffness @ best) / 2
    result = lc.PrimalDual(data, lc.Huber(weight, epsilon)).solve(1e-4, max_iter=2000)
    assert 0.9 * optimum <= result.lower_bound <= optimum <= result.energy * (1 + 1e-12)


@pytest.mark.parametrize("epsilon", [1e6, 1e15])
def test_a_wide_huber_term_does_not_stop_early_through_an_operator(epsilon):
    data = uniform((5, 6))
    optimum = lc.PrimalDual(data, lc.Huber(10, 10)).solve(1e-7).energy  # the same parabola
    result = lc.PrimalDual(data, lc.Huber(epsilon, epsilon), np.eye(30)).solve(1e-5)
    assert result.energy == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize(("weight", "epsilon"), [(1e-120, 1), (1e-200, 1), (1, 1e300)])
def test_a_vanishing_huber_term_proves_no_more_than_the_data_costs(weight, epsilon):
    data = uniform((5, 6))
    squares = sum(np.sum((step @ data.ravel()) ** 2) for step in differences(data.shape))
    reached = weight * squares / (2 * epsilon)  # or less, where a slope is above epsilon
    result = lc.PrimalDual(data, lc.Huber(weight, epsilon)).solve(1e-6, max_iter=1000)
    assert result.lower_bound <= reached


def test_the_bound_does_not_assume_that_the_optimum_is_near():
    """The operator nearly ignores constants, so the best image is a million times the start."""
    steps = np.diff(np.eye(6), axis=0)
    matrix, data = np.vstack([steps, np.full(6, 1e-7)]), np.r_[uniform(5), 1]
    far = np.linalg.solve(matrix, data)
    reached = 0.01 * np.abs(steps @ far).sum()
    solver = lc.PrimalDual(data, lc.TV(0.01), aslinearoperator(matrix), shape=(6,))
    assert all(solver.solve(0, max_iter=10).lower_bound <= reached for _ in range(20))


@pytest.mark.parametrize("grid", [(1, 1, 9), (1, 2, 5), (1, 7, 6), (5, 3, 6)])
def test_a_balancing_stress_takes_up_any_pull_without_trends(grid):
    scales = [1, 0.7, 0.4][: 2 + (grid[0] > 1)]
    pull = uniform((2, *grid))
    trends = np.ones((1, 1))
    for length in grid:
        trends = np.kron(trends, np.vander(np.arange(length), min(length, 2)))
    pull -= (pull.reshape(2, -1) @ trends @ np.linalg.pinv(trends)).reshape(pull.shape)
    slots = np.zeros((slot_count(len(scales), True), *pull.shape))
    field = stress.from_slots(slots, len(scales))
    stress.add_balancing(field, pull, scales)
    found = -Differences(scales).transposed(stress.first_dual(field, scales))
    np.testing.assert_allclose(found, pull, atol=1e-12)


def test_counts_that_no_image_explains_are_refused():
    with pytest.raises(ValueError, match="0 or more for fit='poisson', but is as low as -1"):
        lc.PrimalDual([2, -1], lc.TV(1), fit="poisson")
    with pytest.raises(ValueError, match="let no light through"):
        lc.PrimalDual([2, 1], lc.TV(1), [[1, 1], [0, 0]], fit="poisson")


@pytest.mark.parametrize("kernel", [[0.25, 0.5, 0.25], [-0.1, 1.2, -0.1]])
def test_counts_with_a_hole_and_an_infinite_start(kernel):
    counts, blur = np.array([1, 1, 90, np.nan, 2, 7]), operators.Convolution(kernel, (6,))
    result = lc.PrimalDual(counts, lc.TV(0.1), blur, fit="poisson").solve(1e-5)
    optimum = convex_optimum(counts[:, None], lc.TV(0.1), blur, fit="poisson")
    assert 0.99 * optimum < result.lower_bound <= optimum * (1 + 1e-6) < 1.001 * result.energy


@pytest.mark.parametrize("offset", [100, 1e4, 1e8])
def test_an_offset_does_not_freeze_the_image(offset):
    shrink, options = operators.Downsampling((4,), 2), {"bounds": (0, None), "confidence": 50}
    solver = lc.PrimalDual(offset + np.array([0.3, 0.4]), lc.TV(0.05), shrink, fit="l1", **options)
    assert solver.solve().energy == pytest.approx(0.005, rel=1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_a_poisson_fit_through_rows_of_uneven_gain_does_not_stop_early(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((30, 16)) * 10 ** rng.uniform(-2, 2, (30, 1))
    counts = rng.poisson(matrix @ np.kron(rng.random((2, 2)), np.ones((2, 2))).ravel())
    solver = lc.PrimalDual(counts, lc.TV(0.003), matrix, fit="poisson", shape=(4, 4))
    first = solver.solve()
    assert first.energy <= 1.005 * solver.solve(1e-9, max_iter=2 * first.iterations).energy
