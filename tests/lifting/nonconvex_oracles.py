"""Independent answers for Potts, truncated and tabulated terms."""

import itertools
from dataclasses import dataclass

import cvxpy
import numpy as np
import pytest

import liftcore as lc
from tests.labelling.oracles import TINY, Case, checking_callback, random_case, remembered
from tests.lifting.convex_oracles import brute_force_optimum, data_term

KINDS = ["Potts", "TruncatedLinear", "TruncatedQuadratic", "Pairwise"]


@dataclass
class NonconvexCase(Case):
    kind: str
    limit: float
    table: np.ndarray

    def regularizer(self):
        more = {"Potts": [], "Pairwise": [self.table]}.get(self.kind, [self.limit])
        return getattr(lc, self.kind)(self.weights, *more)

    def terms(self):
        """For each axis: the edges' first and second pixels, their weights, and the table."""
        for axis, (after, _) in enumerate(self.edges()):
            slopes = np.abs(self.labels[:, None] - self.labels) / self.spacing[axis]
            table = {
                "Potts": slopes > 0,
                "TruncatedLinear": np.minimum(slopes, self.limit),
                "TruncatedQuadratic": np.minimum(slopes, self.limit) ** 2 / 2,
                "Pairwise": self.table,
            }[self.kind]
            own = np.flatnonzero(after != np.arange(len(after)))
            yield own, after[own], self.weights[axis].ravel()[own], table

    def energies(self, labellings):
        inside = np.flatnonzero(self.mask)
        cost = self.cost.reshape(-1, len(self.labels)).astype(float)
        total = cost[inside, labellings[:, inside]].sum(1)
        for own, after, weight, table in self.terms():
            total += (weight * table[labellings[:, own], labellings[:, after]]).sum(1)
        return total


def nonconvex_case(seed, grid, labels, kind, plain=False):
    """Tables are not symmetric, and every other one has negative entries."""
    rng, case = np.random.default_rng(seed + 1000), random_case(seed, grid, labels, plain=plain)
    table = 2 * rng.random((labels, labels)) - seed % 2
    limit = 2.0 if plain else rng.choice([0.3, 1, 1.7, 2.5])
    return NonconvexCase(**vars(case), kind=kind, limit=limit, table=table)


@remembered
def relaxation_optimum(case):
    """The linear programme over the local polytope, which no bound from messages can exceed."""
    (mass, objective, constraints), count = data_term(case), len(case.labels)
    for own, after, weight, table in case.terms():
        pairs = cvxpy.Variable((len(own), count**2), nonneg=True)
        objective += cvxpy.sum(cvxpy.multiply(np.outer(weight, table), pairs))
        constraints += [
            pairs @ np.repeat(np.eye(count), count, 0) == mass[own],
            pairs @ np.tile(np.eye(count), (count, 1)) == mass[after],
        ]
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.SCIPY)


def chain_min_marginals(case):
    """The least energy of a chain for each label at each pixel, by dynamic programming."""
    cost = np.where(case.mask[:, None], case.cost, 0).astype(float)
    ((own, _, weight, table),) = case.terms()
    weights = np.bincount(own, weight, len(cost))
    forward, backward = np.zeros((2, *cost.shape))
    for i, j in zip(range(1, len(cost)), itertools.count(len(cost) - 2, -1), strict=False):
        forward[i] = ((forward[i - 1] + cost[i - 1])[:, None] + weights[i - 1] * table).min(0)
        backward[j] = (backward[j + 1] + cost[j + 1] + weights[j] * table).min(1)
    return cost + forward + backward


def check_against_enumeration(seed, kind, device):
    case = nonconvex_case(seed, *TINY[seed % len(TINY)], kind)
    optimum = brute_force_optimum(case)
    check = checking_callback(case, optimum, [])
    with case.solver(device=device) as solver:
        for iterations in [0] + [1] * 20:
            check(solver.solve(tol=0, max_iter=iterations))
        result = solver.solve(tol=1e-9, callback=check)
    assert result.status == "converged" and result.iterations < 2000
    if result.gap <= 1e-9 or kind != "Pairwise":
        assert result.energy == pytest.approx(optimum, abs=1e-7)


def check_wide_parabolas(limit, device, lanes=1):
    """Sources far beyond the search's reach win, so the messages take the hull."""
    rng, labels = np.random.default_rng(0), np.arange(700.0)
    cost = 3 * (labels - rng.choice([5, 350, 690], (9, 1))) ** 2 + 900 * rng.random((9, 700))
    cost[rng.random(cost.shape) < 0.3] = np.inf
    weight = rng.choice([0, 0.01, 0.2, 3], 9)
    chain = [weight], False, labels, np.ones(1), np.ones(9, bool), "TruncatedQuadratic"
    optimum = chain_min_marginals(NonconvexCase(cost, *chain, limit, None)).min() * lanes
    term = lc.TruncatedQuadratic([0, np.tile(weight, (lanes, 1))], limit)
    result = lc.Lifting(np.tile(cost, (lanes, 1, 1)), term, device=device).solve(1e-9)
    assert optimum * (1 - 1e-8) <= result.lower_bound <= optimum * (1 + 1e-14)
    assert result.energy == pytest.approx(optimum, rel=1e-9)
