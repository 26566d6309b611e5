"""Independent answers for the length of the boundaries between labels without an order."""

import cvxpy
import numpy as np
import pytest

import liftcore as lc
from liftcore.core.regularizers import BoundaryLength
from tests.labelling.oracles import Case, checking_callback, random_case, remembered
from tests.lifting.convex_oracles import brute_force_optimum, data_term

TINY = [((2, 3), 5), ((3, 3), 3), ((2, 2, 2), 3), ((1, 3, 2), 4)]


class BoundaryCase(Case):
    def regularizer(self):
        return BoundaryLength(self.weights[0])

    def energies(self, labellings):
        inside = np.flatnonzero(self.mask)
        total = self.cost.reshape(self.mask.size, -1)[inside, labellings[:, inside]].sum(1, float)
        for label in range(len(self.labels)):
            own = (labellings == label).astype(float)
            gradient = [(own[:, after] - own) * weight for after, weight in self.edges()]
            total += np.linalg.norm(gradient, axis=0).sum(1) / 2
        return total


def boundary_case(seed, grid, labels):
    case = random_case(seed, grid, labels, isotropic=True)
    return BoundaryCase(**vars(case) | {"labels": np.arange(labels) * 1.0})


@remembered
def relaxation_optimum(case):
    mass, objective, constraints = data_term(case)
    for own in mass.T:
        gradient = [cvxpy.multiply(weight, own[after] - own) for after, weight in case.edges()]
        objective += cvxpy.sum(cvxpy.norm(cvxpy.vstack(gradient), axis=0)) / 2
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.CLARABEL)


def check_against_enumeration(seed, device):
    case = boundary_case(seed, *TINY[seed % len(TINY)])
    check = checking_callback(case, brute_force_optimum(case), [])
    with case.solver(lc.ContinuousMaxFlow, device=device) as solver:
        for iterations in [0] + [1] * 20 + [100]:
            check(solver.solve(0, iterations))


def check_relaxation(seed, device):
    case = boundary_case(seed, *[((7, 19), 4), ((3, 4, 5), 3), ((9, 6), 9)][seed % 3])
    optimum = relaxation_optimum(case)
    result, size = (
        case.solver(lc.ContinuousMaxFlow, device=device).solve(1e-4),
        optimum - case.floor,
    )
    assert optimum - 2e-4 * size <= result.lower_bound <= optimum + 1e-6 * size
    assert result.relaxed_energy == pytest.approx(optimum, abs=2e-4 * size)
    assert result.energy == pytest.approx(case.energy(result.solution)) and result.gap < 0.1
