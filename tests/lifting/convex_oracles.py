"""Independent answers for quadratic, Huber and Lipschitz terms."""

import itertools
from dataclasses import dataclass

import cvxpy
import numpy as np
import pytest
from scipy.special import huber

import liftcore as lc
from tests.labelling.oracles import Case, random_case, remembered

KINDS = ["quadratic", "huber", "lipschitz"]
EPSILON = 1.4


@dataclass
class ConvexCase(Case):
    kind: str

    def regularizer(self):
        weight = self.weights[0] if self.isotropic else self.weights
        if self.kind == "huber":
            return lc.Huber(weight, EPSILON, isotropic=self.isotropic)
        term = lc.Quadratic if self.kind == "quadratic" else lc.Lipschitz
        return term(weight, isotropic=self.isotropic)

    def term(self, weight, slope):
        if self.kind == "lipschitz":
            return np.where(slope > weight * (1 + 1e-9), np.inf, 0)
        return weight * (
            slope**2 / 2 if self.kind == "quadratic" else huber(EPSILON, slope) / EPSILON
        )

    def differences(self):
        """For each axis: every pixel's next one, its weight, and the spacing."""
        for axis, (after, _) in enumerate(self.edges()):
            yield after, self.weights[axis].ravel(), self.spacing[axis]

    def energies(self, labellings):
        inside, values = np.flatnonzero(self.mask), self.labels[labellings]
        cost = self.cost.reshape(-1, len(self.labels)).astype(float)
        slopes = [np.abs(values[:, after] - values) / h for after, _, h in self.differences()]
        if self.isotropic:
            slopes = [np.linalg.norm(slopes, axis=0)]
        terms = [self.term(w.ravel(), s) for w, s in zip(self.weights, slopes, strict=False)]
        return cost[inside, labellings[:, inside]].sum(1) + sum(terms).sum(1)


def convex_case(seed, grid, labels, kind, isotropic=False, plain=False):
    case = ConvexCase(**vars(random_case(seed, grid, labels, isotropic, plain)), kind=kind)
    if kind == "lipschitz":
        case.weights = [0.9 + 1.5 * np.sqrt(weight) for weight in case.weights]
        open_label = case.cost[..., seed % labels]
        open_label[np.isinf(open_label)] = 1  # so that some labelling is allowed
    return case


@remembered
def brute_force_optimum(case):
    everything = itertools.product(range(len(case.labels)), repeat=case.mask.size)
    return case.energies(np.array(list(everything))).min()


def data_term(case):
    cost = np.where(case.mask[..., None], case.cost, 0).reshape(-1, len(case.labels)).astype(float)
    mass = cvxpy.Variable(cost.shape, nonneg=True)
    paid = cvxpy.sum(cvxpy.multiply(np.where(np.isinf(cost), 0, cost), mass))
    return mass, paid, [cvxpy.sum(mass, axis=1) == 1, mass <= np.isfinite(cost) * 2.0]


@remembered
def pairwise_optimum(case):
    """The linear programme over pairs of labels, which is tight for convex terms."""
    mass, objective, constraints = data_term(case)
    count = len(case.labels)
    rises = np.abs(case.labels[:, None] - case.labels).ravel()
    for after, weight, spacing in case.differences():
        own = np.flatnonzero(after != np.arange(len(after)))
        terms = case.term(weight[own, None], rises / spacing)
        pairs = cvxpy.Variable(terms.shape, nonneg=True)
        objective += cvxpy.sum(cvxpy.multiply(np.where(np.isinf(terms), 0, terms), pairs))
        constraints += [
            pairs <= np.isfinite(terms) * 2.0,
            pairs @ np.repeat(np.eye(count), count, 0) == mass[own],
            pairs @ np.tile(np.eye(count), (count, 1)) == mass[after[own]],
        ]
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.SCIPY)


@remembered
def relaxation_optimum(case):
    """The isotropic relaxation: the perspective of the term, label by label."""
    mass, objective, constraints = data_term(case)
    weight = case.weights[0].ravel()
    for label, step in enumerate(np.diff(case.labels), 1):
        above, here = cvxpy.sum(mass[:, label:], axis=1), mass[:, label]
        gradient = cvxpy.vstack(
            [(above[after] - above) * step / h for after, _, h in case.differences()]
        )
        if case.kind == "lipschitz":
            constraints.append(cvxpy.norm(gradient, axis=0) <= cvxpy.multiply(weight, here))
            continue
        gentle, square = cvxpy.Variable(gradient.shape), cvxpy.Variable(len(weight))
        # square * here >= |gentle|^2
        cone = cvxpy.vstack([2 * gentle, cvxpy.vstack([square - here])])
        constraints.append(cvxpy.norm(cone, axis=0) <= square + here)
        if case.kind == "huber":
            objective += weight @ (square / (2 * EPSILON) + cvxpy.norm(gradient - gentle, axis=0))
        else:
            objective += weight @ square / 2
            constraints.append(gentle[:, weight > 0] == gradient[:, weight > 0])
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.CLARABEL)


def check_relaxation(seed, kind, device):
    shape = [((5, 11), 4), ((6, 5), 7), ((3, 4, 3), 3), ((8, 9), 2)][seed % 4]
    case = convex_case(seed, *shape, kind, isotropic=True)
    if kind == "quadratic":
        case.cost = np.minimum(case.cost, 9)  # forbidden labels may leave it without a solution
    if kind == "lipschitz":
        case.weights = [weight / 2 for weight in case.weights]
    optimum = relaxation_optimum(case)
    scale = optimum - case.floor

    def close_enough(result):
        if result.relaxed_bound is None:
            return False
        assert result.relaxed_bound <= optimum + 1e-6 * (abs(optimum) + scale)
        return abs(result.relaxed_energy - result.relaxed_bound) < 1e-5 * scale

    # With tol=0, even a gap that is closed does not end the solve before the relaxation.
    result = case.solver(device=device).solve(tol=0, max_iter=50_000, callback=close_enough)
    assert result.status == "stopped"
    assert result.relaxed_bound == pytest.approx(optimum, abs=1e-4 * scale)
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-10)
