"""Multigrid's bound against the least energy in exact fractions, with no slack."""

import numpy as np
import pytest

import liftcore as lc
from tests import exact
from tests.exact import fractions


def least_energy(rhs, boundary="dirichlet", coefficient=1, spacing=1, mask=None):
    """Each pivot of Gaussian elimination takes its part of f' A^-1 f / 2 off the energy."""
    inside = np.ones(rhs.shape, bool) if mask is None else mask
    k, h = (
        fractions(np.broadcast_to(*pair))
        for pair in ((coefficient, rhs.shape), (spacing, rhs.ndim))
    )
    numbers = {point: i for i, point in enumerate(map(tuple, np.argwhere(inside).tolist()))}
    matrix, f = fractions(np.zeros((len(numbers),) * 2)), fractions(rhs[inside])
    for point, i in numbers.items():
        for axis, step in np.ndindex(rhs.ndim, 2):
            other = (*point[:axis], point[axis] + 2 * step - 1, *point[axis + 1 :])
            if other in numbers:
                edge = 2 / (1 / k[point] + 1 / k[other]) / h[axis] ** 2
                matrix[i, i] += edge
                matrix[i, numbers[other]] -= edge
            elif boundary == "dirichlet":
                matrix[i, i] += k[point] / h[axis] ** 2
    closed, energy = boundary == "neumann", 0
    f -= closed * f.sum() / len(f)
    for i in range(len(f) - closed):
        energy -= f[i] ** 2 / (2 * matrix[i, i])
        for j in i + 1 + np.flatnonzero(matrix[i + 1 :, i]):
            factor = matrix[j, i] / matrix[i, i]
            f[j] -= factor * f[i]
            matrix[j, i:] -= factor * matrix[i, i:]
    return energy


def check(iterations, within, **problem):
    results = exact.evaluations(lc.Multigrid(**problem), iterations)
    exact.check_bounds(results, least_energy(**problem), within)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("grid", [(2,), (7,), (3, 4), (2, 2, 3)])
def test_small_grids(grid, boundary):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        problem = {"rhs": rng.normal(size=grid) + 1e6 * (seed % 3 == 2), "boundary": boundary}
        problem["coefficient"] = 10 ** rng.uniform(-2, 2, grid if seed % 2 else ())
        if seed == 3 and boundary == "dirichlet":
            problem["mask"] = rng.permutation(np.arange(np.prod(grid))).reshape(grid) > 0
        check(4, 1e-11, spacing=rng.uniform(0.5, 2, len(grid)), **problem)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_the_slowest_wave(boundary):
    """The bound from the least eigenvalue is then exact at the start, but for its rounding."""
    for points in range(2, 14):
        places = np.arange(points)
        if boundary == "dirichlet":
            rhs = np.sin(np.pi * (places + 1) / (points + 1))
        else:
            rhs = np.cos(np.pi * (places + 0.5) / points)
        problem = {"rhs": rhs, "boundary": boundary, "spacing": 0.3}
        start = lc.Multigrid(**problem).solve(0, 0)
        exact.check_bounds([start], least_energy(**problem), 1e-8)


def test_cycles(cycles_only):
    for seed in range(3):
        check(16, 1e-10, rhs=np.random.default_rng(seed).normal(size=45))


def test_the_slowest_wave_along_long_rows():
    """Equal squares round the same way in the residual's norm. No flux runs along the rows."""
    for size in np.random.default_rng(0).random(8):
        rhs = np.array([size, -size])
        solver = lc.Multigrid(np.tile(rhs[:, None], 8000), "neumann", spacing=(2.0**14, 1))
        optimum = 8000 * least_energy(rhs, "neumann", spacing=2.0**14)
        exact.check_bounds([solver.solve(0, 0)], optimum, 1e-8)


def test_a_residual_that_rounds_to_zero():
    """A row's sources cancel only after rounding. What is left must cross very weak edges."""
    for seed in range(8):
        left, right = np.random.default_rng(seed).uniform(0.3, 0.4, 2)
        problem = {
            "rhs": np.outer([1, -1], [left, -(left + right), right]),
            "boundary": "neumann",
            "spacing": (2.0**39, 1),
        }
        solver = lc.Multigrid(**problem)
        solver._top.write(solver._top.u, np.outer([1, -1], [left, 0, right]))
        solver._measure()
        exact.check_bounds([solver.solve(0, 0)], least_energy(**problem), 1e-4)
