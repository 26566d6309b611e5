"""Independent answers for costs between the labels."""

import itertools
from dataclasses import dataclass

import cvxpy
import numpy as np
import pytest

import liftcore as lc
from tests.labelling.oracles import Case, random_case, remembered


@dataclass
class SublabelCase(Case):
    ends: np.ndarray  # the indices of the labels that bound the intervals
    pieces: np.ndarray | None  # (a, b, c) instead of `cost`

    def solver(self, **options):
        cost = self.cost if self.pieces is None else lc.QuadraticPieces(*self.pieces)
        arguments = self.labels, self.labels[self.ends], self.spacing, self.mask
        return lc.SublabelLifting(cost, self.regularizer(), *arguments, **options)

    def costs(self, values):
        """For an array (answer, pixel)."""
        low, high, u = self.labels[:-1], self.labels[1:], values[..., None]
        if self.pieces is not None:
            a, b, c = self.pieces.reshape(3, -1, len(low))
            on_piece = a * u**2 + b * u + c
        else:
            cost = self.cost.reshape(-1, len(self.labels)).astype(float)
            share = (u - low) / (high - low)
            below = np.where(share < 1, cost[:, :-1], 0) * (1 - share).clip(1e-300)
            on_piece = below + np.where(share > 0, cost[:, 1:], 0) * share.clip(1e-300)
        return np.where((low <= u) & (u <= high), on_piece, np.inf).min(-1)

    def energies(self, values):
        total = self.costs(values)[:, self.mask.ravel()].sum(1)
        for low, high in itertools.pairwise(self.labels[self.ends]):
            part = values.clip(low, high)
            gradient = [(part[:, after] - part) * weight for after, weight in self.edges()]
            total += np.linalg.norm(gradient, 2 if self.isotropic else 1, axis=0).sum(1)
        return total

    def energy(self, solution):
        assert np.array_equal(np.isnan(solution), ~self.mask)
        return self.energies(np.nan_to_num(solution).reshape(1, -1))[0]


def sublabel_case(seed, grid, labels, pieces, isotropic=False, plain=False):
    case, rng = random_case(seed, grid, labels, isotropic, plain), np.random.default_rng(seed)
    if not pieces:
        inner = rng.permutation(labels)[: rng.integers(0, 4)]
        return SublabelCase(**vars(case), ends=np.unique([0, *inner, labels - 1]), pieces=None)
    shape = (*grid, labels - 1)
    a = rng.exponential(size=shape) * (rng.random(shape) < 0.7)
    middle = (case.labels[1:] + case.labels[:-1]) / 2
    centre, tilt = middle + rng.normal(0, 0.5, shape), rng.normal(0, 0.3, shape)
    level = case.cost[..., 1:].astype(float)
    level[np.isinf(level).all(-1)] = 0
    formulas = np.array([a, tilt - 2 * a * centre, a * centre**2 - tilt * middle + level])
    return SublabelCase(**vars(case), ends=np.arange(labels), pieces=formulas)


@remembered
def searched_energy(case, count):
    """The least energy among the labels and `count` more values: no less than the optimum."""
    values = np.union1d(case.labels, np.linspace(case.labels[0], case.labels[-1], count))
    return case.energies(np.array(list(itertools.product(values, repeat=case.mask.size)))).min()


def _interval(case, first, last):
    """Return an interval's mass, its mass times the value, its cost and its constraints."""
    inside = case.mask.reshape(-1, 1)
    if case.pieces is None:
        cost = np.where(inside, case.cost.reshape(len(inside), -1)[:, first : last + 1], 0)
        share = cvxpy.Variable(cost.shape, nonneg=True)
        paid = cvxpy.sum(cvxpy.multiply(np.where(np.isinf(cost), 0, cost), share))
        moment = share @ case.labels[first : last + 1]
        return cvxpy.sum(share, axis=1), moment, paid, [share <= np.isfinite(cost) * 2.0]
    a, b, c = np.where(inside.ravel(), case.pieces[..., first].reshape(3, -1), 0)
    mass, moment, square = (cvxpy.Variable(len(a)) for _ in range(3))
    constraints = [
        case.labels[first] * mass <= moment,
        moment <= case.labels[last] * mass,
        mass <= np.isfinite(c) * 2.0,
        cvxpy.norm(cvxpy.vstack([2 * moment, square - mass]), axis=0) <= square + mass,
    ]
    return mass, moment, a @ square + b @ moment + np.where(np.isinf(c), 0, c) @ mass, constraints


@remembered
def relaxation_optimum(case):
    objective, constraints, beyond = 0, [], 0
    for first, last in reversed(list(itertools.pairwise(case.ends))):
        mass, moment, paid, own = _interval(case, first, last)
        low, high = case.labels[first], case.labels[last]
        part = moment - low * mass + (high - low) * beyond
        gradient = [cvxpy.multiply(weight, part[after] - part) for after, weight in case.edges()]
        lengths = cvxpy.norm(cvxpy.vstack(gradient), 2 if case.isotropic else 1, axis=0)
        objective, beyond = objective + paid + cvxpy.sum(lengths), beyond + mass
        constraints += own
    problem = cvxpy.Problem(cvxpy.Minimize(objective), [*constraints, beyond == 1])
    return problem.solve(cvxpy.CLARABEL)


def check_relaxation(seed, pieces, isotropic, device):
    grid = [(5, 11), (30,), (3, 4, 3), (9, 2)][seed % 4]
    case = sublabel_case(seed, grid, 2 + seed % 3 if pieces else 9 + seed, pieces, isotropic)
    optimum = relaxation_optimum(case)
    accuracy = 1e-6 * (abs(optimum) + case.mask.size)  # of the interior-point method

    def check(result):
        assert result.lower_bound - accuracy <= optimum <= result.relaxed_energy + accuracy
        assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-9)

    result = case.solver(device=device).solve(tol=1e-6, max_iter=50_000, callback=check)
    assert result.status == "converged"
    assert result.lower_bound == pytest.approx(optimum, abs=3 * accuracy)
