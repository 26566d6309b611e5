"""Each projection in the kernels against a generic solver.

A dual step of no length leaves nothing but the projection, so the tests need no hook.
"""

import cvxpy
import numpy as np
import pytest

from tests.labelling import iterate_states, oracles
from tests.labelling.iterate_states import Model
from tests.lifting.convex_oracles import convex_case
from tests.sublabel.oracles import sublabel_case

GRID, PIXELS = (3, 17), 51
TOLERANCE = 1e-4  # the interior-point method finds a point to about the root of its accuracy

pytestmark = pytest.mark.parametrize("real_bytes", [4, 8])


def project(case, model, real_bytes, slots):
    """Returns the state with random numbers in `slots`, and what one step makes of those."""
    solver, relaxation = iterate_states.relaxation_of(case, model, "cpu")
    iterates = iterate_states.started_iterates(solver, relaxation, real_bytes)
    before = iterate_states.by_pixel(solver, iterates).astype(float)
    rng = np.random.default_rng(0)
    before[:, slots] = rng.normal(size=(PIXELS, len(slots))) * rng.choice([0.3, 3], (PIXELS, 1))
    iterate_states.set_by_pixel(iterates, before)
    iterates.run(1, 1, 1e-12, 1)
    return before, iterate_states.by_pixel(solver, iterates)[:, slots], iterates.source


def nearest(points, constraints):
    x = cvxpy.Variable(points.shape)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - points)), constraints(x))
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert np.count_nonzero(np.abs(x.value - points).max(1) > 1e-3) > 5
    return x.value


@pytest.mark.parametrize("isotropic", [False, True])
def test_ball_and_cube(isotropic, real_bytes, simd):
    case = oracles.random_case(0, GRID, 2, isotropic, plain=True)
    before, after, _ = project(case, Model.TWO_LABEL_FLOW, real_bytes, [3, 4])
    order = 2 if isotropic else "inf"
    expected = nearest(before[:, 3:], lambda q: [cvxpy.norm(q, order, axis=1) <= 1])
    np.testing.assert_allclose(after, expected, 0, TOLERANCE)


@pytest.mark.parametrize("kind", ["huber", "lipschitz"])
def test_epigraphs_of_the_conjugates(kind, real_bytes, simd):
    case, slots = convex_case(0, GRID, 2, kind, isotropic=True, plain=True), [6, 7, 9]
    before, after, _ = project(case, Model.CONVEX, real_bytes, slots)
    shape, radius, cost = before[:, 0], before[:, 1], before[:, 8].clip(0, 99)

    def constraints(x):
        length, height = cvxpy.norm(x[:, :2], axis=1), x[:, 2] + cost
        if kind == "lipschitz":
            return [cvxpy.multiply(shape, length) <= height]
        squares = cvxpy.sum(cvxpy.square(x[:, :2]), axis=1)
        return [cvxpy.multiply(shape / 2, squares) <= height, length <= np.minimum(radius, 99)]

    np.testing.assert_allclose(after, nearest(before[:, slots], constraints), 0, TOLERANCE)


def test_lines_below_samples(real_bytes, simd):
    case = sublabel_case(0, GRID, 12, pieces=False, plain=True)
    case.ends = np.array([0, 11])
    before, after, source = project(case, Model.SAMPLED_SUBLABELS, real_bytes, [4, 5])
    cost = case.cost.reshape(PIXELS, -1).astype(float)
    cost = (cost - cost.min(1, keepdims=True)) / source.unit
    powers = np.linspace(-1, 1, 12) ** np.arange(2)[:, None]
    expected = nearest(before[:, 4:6], lambda line: [line @ powers <= cost])
    np.testing.assert_allclose(after, expected, 0, TOLERANCE)


def test_lines_below_a_parabola(real_bytes, simd):
    case = sublabel_case(0, GRID, 2, pieces=True, plain=True)
    before, after, _ = project(case, Model.QUADRATIC_SUBLABELS, real_bytes, [4, 5])
    a, b, c = before[:, 8:].T

    def constraints(line):
        # By the S-lemma, parabola - line - slack * (1 - x^2) is nowhere negative.
        slack = cvxpy.Variable(PIXELS, nonneg=True)
        square, constant = a + slack, c - line[:, 0] - slack
        cone = cvxpy.vstack([b - line[:, 1], square - constant])
        return [cvxpy.norm(cone, axis=0) <= square + constant]

    np.testing.assert_allclose(after, nearest(before[:, 4:6], constraints), 0, TOLERANCE)
