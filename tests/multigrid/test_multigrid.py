from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import liftcore as lc
from liftcore.solvers.multigrid import direct

BOUNDARIES = ["dirichlet", "neumann"]


def matrix_of(shape, boundary, coefficient=1.0, spacing=None, mask=None):
    inside = np.ones(shape, bool) if mask is None else mask
    values, matrix = np.broadcast_to(coefficient, shape), sparse.lil_array((inside.size,) * 2)
    for point in zip(*np.nonzero(inside), strict=True):
        row = np.ravel_multi_index(point, shape)
        for axis, step in enumerate(spacing or [1] * len(shape)):
            for way in -1, 1:
                other = tuple(np.add(point, way * np.eye(len(shape), dtype=int)[axis]))
                if 0 <= other[axis] < shape[axis] and inside[other]:
                    edge = 2 / (1 / values[point] + 1 / values[other]) / step**2
                    matrix[row, row] += edge
                    matrix[row, np.ravel_multi_index(other, shape)] -= edge
                elif boundary == "dirichlet":
                    matrix[row, row] += values[point] / step**2
    return matrix.toarray()


def problem(seed):
    rng = np.random.default_rng(seed)
    shape = [(9, 38), (5, 6, 11), (70,), (1, 50), (4, 1, 37), (2, 2), (1, 1, 1)][seed % 7]
    options = {"spacing": list(rng.choice([0.5, 0.7, 3], len(shape)))}
    if seed % 3:
        options["coefficient"] = 10 ** rng.uniform(-1, 1, shape)
    if seed % 4 > 1:
        options["mask"] = rng.random(shape) < 0.7
    return rng.normal(1, size=shape), options


def check_against_a_direct_solve(seed, boundary, **place):
    rhs, options = problem(seed)
    matrix = matrix_of(rhs.shape, boundary, **options)
    best = np.linalg.pinv(matrix, 1e-12) @ rhs.ravel()
    result = lc.Multigrid(rhs, boundary, **options, **place).solve(1e-10)
    np.testing.assert_allclose(result.solution.ravel(), best, atol=1e-8 * np.abs(best).max())
    least = -best @ matrix @ best / 2
    assert result.energy == pytest.approx(least, rel=1e-9)
    bounds = [record.lower_bound for record in result.history if record.lower_bound is not None]
    assert all(bound <= least + 1e-11 * abs(least) for bound in bounds)
    assert bounds or (boundary == "neumann" and "mask" in options)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("seed", range(14))
def test_matches_a_direct_solve(seed, boundary, simd, cycles_only):
    check_against_a_direct_solve(seed, boundary)


@pytest.mark.parametrize("decades", [0, 4, 12])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_in_exact_arithmetic(seed, decades, cycles_only):
    rng = np.random.default_rng(seed)
    rhs, coefficient = rng.normal(size=90), 10 ** rng.uniform(0, decades, 90)
    # On a chain the flux is a running sum, plus the constant that brings u back to 0.
    inverses = [1 / Fraction(value) for value in coefficient[[0, *range(90), -1]]]
    resistances = (np.array(inverses[1:]) + inverses[:-1]) / 2
    fluxes = np.array([0, *accumulate(map(Fraction, rhs))])
    fluxes -= fluxes @ resistances / resistances.sum()
    least = -(fluxes**2 @ resistances) / 2
    result = lc.Multigrid(rhs, coefficient=coefficient).solve(0, max_iter=60)
    assert all(Fraction(record.lower_bound) <= least for record in result.history)
    assert decades > 4 or result.gap < 1e-9


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_residual_falls_tenfold_a_cycle_at_any_size(boundary, cycles_only):
    rng = np.random.default_rng(0)
    shapes = [(64, 64), (65, 130), (255, 98), (3, 200), (31, 32, 33), (66, 18, 50), (2, 40, 40)]
    for shape in *shapes, *rng.integers(1, 150, (6, 2)), *rng.integers(1, 40, (3, 3)):
        for rhs in rng.normal(size=shape), np.indices(shape).sum(0) ** 2.0:
            result = lc.Multigrid(rhs, boundary).solve(1e-8)
            residuals = [1] + [record.residual for record in result.history]
            assert all(np.multiply(residuals[1:], 10) <= residuals[:-1]), (shape, residuals)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("axes", [2, 3])
def test_the_error_is_of_second_order(boundary, axes):
    errors = []
    for cells in 12, 24, 48:
        if boundary == "dirichlet":
            x, wave, slope = np.arange(1, cells) / cells, np.sin, np.cos
        else:
            x, wave, slope = (np.arange(cells) + 0.5) / cells, np.cos, lambda t: -np.sin(t)
        first, *others = np.ix_(*[np.pi * x] * axes)
        across = np.prod(np.broadcast_arrays(*map(wave, others)), 0)
        u, a = wave(first) * across, 2 + np.cos(first) + 0 * across
        rhs = np.pi**2 * (axes * a * u + np.sin(first) * slope(first) * across)
        found = lc.Multigrid(rhs, boundary, coefficient=a, spacing=1 / cells).solve(1e-10).solution
        errors.append(np.abs(found - u).max())
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("seed", [0, 1, 7])
def test_it_preconditions_scipy(seed, boundary):
    rhs, options = problem(seed)
    solver = lc.Multigrid(rhs, boundary, **options)
    matrix, units = matrix_of(rhs.shape, boundary, **options), np.eye(rhs.size)
    np.testing.assert_allclose(solver.operator() @ units[:, :40], matrix[:, :40], atol=1e-12)
    cycle, (x, y) = solver.preconditioner(), np.random.default_rng(0).normal(size=(2, rhs.size))
    assert x @ (cycle @ y) == pytest.approx(y @ (cycle @ x), rel=1e-8)
    assert linalg.cg(matrix, matrix @ x, rtol=1e-8, maxiter=25, M=cycle)[1] == 0
    assert linalg.cg(matrix, matrix @ x, rtol=1e-8, maxiter=25)[1] != 0
    assert solver.solve().iterations == lc.Multigrid(rhs, boundary, **options).solve().iterations


def test_threads_and_units_change_nothing():
    rhs = np.random.default_rng(0).normal(size=(60, 40, 50))
    plain = lc.Multigrid(rhs, threads=1).solve(1e-6)
    scaled = lc.Multigrid(rhs * 2.0**-300, spacing=2.0**100, threads=2).solve(1e-6)
    assert np.array_equal(scaled.solution * 2.0**100, plain.solution)


def test_nothing_to_solve():
    for rhs, boundary in (np.zeros((9, 9)), "dirichlet"), (np.full((9, 9), 0.1), "neumann"):
        result = lc.Multigrid(rhs, boundary).solve()
        assert result.iterations == 0
        assert not result.solution.any()


def test_bad_input():
    for options, message in [
        ({"rhs": np.ones((2,) * 4)}, "one to three axes"),
        ({"rhs": [[1, np.nan]]}, r"got NaN at \(0, 1\)"),
        ({"boundary": "periodic"}, "boundary must be one of"),
        ({"coefficient": np.eye(3)}, r"coefficient must be above 0.* at \(0, 1\)"),
        ({"coefficient": np.ones(3)}, "coefficient must be a number or have shape"),
        ({"comm": "world"}, "comm must be an mpi4py communicator"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            lc.Multigrid(**{"rhs": np.ones((3, 3))} | options)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("fewest_waves", [1, 10**6])
@pytest.mark.parametrize("shape", [(9, 38), (5, 6, 11), (63,), (1, 50), (4, 1, 7), (1, 1, 1)])
def test_a_plain_box_takes_one_iteration(shape, fewest_waves, boundary, monkeypatch):
    monkeypatch.setattr(direct, "FEWEST_WAVES", fewest_waves)
    rhs, spacing = np.random.default_rng(0).normal(1, size=shape), [3, 0.5, 0.7][: len(shape)]
    best = np.linalg.pinv(matrix_of(shape, boundary, 2.0, spacing), 1e-12) @ rhs.ravel()
    solver = lc.Multigrid(rhs, boundary, coefficient=2, spacing=spacing)
    result = solver.solve(1e-10)
    assert result.iterations <= 1
    for solution in result.solution, solver.solve(0, max_iter=2).solution:
        np.testing.assert_allclose(solution.ravel(), best, atol=1e-10 * np.abs(best).max())
