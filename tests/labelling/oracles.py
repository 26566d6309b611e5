"""Slow, obvious and independent answers to labelling problems."""

import functools
import itertools
import pickle
from dataclasses import dataclass

import cvxpy
import maxflow
import numpy as np
import pytest

import liftcore as lc

TINY = [((7,), 4), ((2, 3), 5), ((3, 3), 3), ((2, 2, 2), 3), ((1, 3, 2), 4), ((3, 4), 2)]
SMALL = [((40,), 9), ((19, 23), 6), ((35, 6), 11), ((5, 18, 7), 4), ((3, 2, 30), 5), ((20, 20), 2)]


@dataclass
class Case:
    cost: np.ndarray
    weights: list  # an array of the grid's shape for each axis
    isotropic: bool
    labels: np.ndarray
    spacing: np.ndarray
    mask: np.ndarray

    @property
    def grid(self):
        return self.cost.shape[:-1]

    @property
    def floor(self):
        return self.cost[self.mask].min(-1).sum(dtype=float)

    def regularizer(self):
        return lc.TV(self.weights[0] if self.isotropic else self.weights, isotropic=self.isotropic)

    def solver(self, kind=lc.Lifting, **options):
        return kind(self.cost, self.regularizer(), self.labels, self.spacing, self.mask, **options)

    def energies(self, labellings):
        return energies(self, labellings)

    def energy(self, solution):
        return self.energies(self.indices(solution).reshape(1, -1))[0]

    def edges(self):
        """For each axis: every pixel's next one (itself if it has none), and the edge's weight."""
        index = np.arange(self.mask.size).reshape(self.grid)
        for axis, length in enumerate(self.grid):
            after = np.take(index, np.minimum(np.arange(length) + 1, length - 1), axis).ravel()
            after = np.where(self.mask.ravel() & self.mask.ravel()[after], after, index.ravel())
            yield after, self.weights[axis].ravel() / self.spacing[axis]

    def indices(self, solution):
        assert np.array_equal(np.isnan(solution), ~self.mask)
        indices = np.searchsorted(self.labels, np.where(self.mask, solution, self.labels[0]))
        assert np.array_equal(self.labels[indices][self.mask], solution[self.mask])
        return indices


def remembered(oracle):
    """Each build of the kernels meets the same cases, and the oracles take longer than it does."""
    answers = {}

    @functools.wraps(oracle)
    def recall(*arguments):
        if (key := pickle.dumps(arguments)) not in answers:
            answers[key] = oracle(*arguments)
        return answers[key]

    return recall


def random_case(seed, grid, labels, isotropic=False, plain=False):
    """Mixes every feature at random, or with `plain`, none."""
    rng = np.random.default_rng(seed)

    def use():
        return not plain and rng.random() < 0.5

    cost = rng.normal(size=(*grid, labels))
    if use():
        cost = np.round(2 * cost)  # ties
    if use():
        cost[(rng.random(cost.shape) < 0.25) & (cost < cost.max(-1, keepdims=True))] = np.inf
    if use():
        cost = cost.astype(np.float32)
    scale = 0.4 if plain else rng.choice([0.1, 0.5, 1.0, 4.0])
    weights = [np.full(grid, scale) for _ in grid]
    if use():
        weights = [w * rng.random(grid) * (rng.random(grid) < 0.9) for w in weights]
    return Case(
        cost=cost,
        weights=[weights[0]] * len(grid) if isotropic else weights,
        isotropic=isotropic,
        labels=np.cumsum(rng.uniform(0.1, 2, labels)) - 3 if use() else np.arange(labels) * 1.0,
        spacing=rng.uniform(0.5, 2, len(grid)) if use() else np.ones(len(grid)),
        mask=rng.random(grid) < 0.8 if use() else np.ones(grid, bool),
    )


def energies(case, labellings):
    """The documented objective, level set by level set, for an array (labelling, pixel)."""
    inside = np.flatnonzero(case.mask)
    cost = case.cost.reshape(-1, len(case.labels)).astype(float)
    total = cost[inside, labellings[:, inside]].sum(1)
    for level, step in enumerate(np.diff(case.labels)):
        above = (labellings > level).astype(float)
        gradient = np.array([(above[:, after] - above) * weight for after, weight in case.edges()])
        total += step * np.linalg.norm(gradient, 2 if case.isotropic else 1, axis=0).sum(1)
    return total


@remembered
def brute_force_optimum(case):
    everything = itertools.product(range(len(case.labels)), repeat=case.mask.size)
    return energies(case, np.array(list(everything))).min()


@remembered
def max_flow_optimum(case):
    """The energy of the minimum cut through Ishikawa's graph."""
    count = len(case.labels)
    cost = np.where(case.mask[..., None], case.cost, 0).reshape(-1, count).astype(float)
    cost -= cost.min(1, keepdims=True)
    heavy = 1 + cost[np.isfinite(cost)].sum()
    heavy += sum(weight.sum() for _, weight in case.edges()) * np.ptp(case.labels)
    cost = np.minimum(cost, heavy)
    graph = maxflow.Graph[float]()
    nodes = graph.add_grid_nodes((len(cost), count - 1))
    graph.add_grid_tedges(nodes[:, 0], cost[:, 0], 0)
    graph.add_grid_tedges(nodes[:, -1], 0, cost[:, -1])
    for level, step in enumerate(np.diff(case.labels)):
        layer = nodes[:, level]
        if level:
            graph.add_edges(nodes[:, level - 1], layer, cost[:, level], np.full(len(cost), heavy))
        for after, weight in case.edges():
            real = after != np.arange(len(after))
            capacity = step * weight[real]
            graph.add_edges(layer[real], layer[after[real]], capacity, capacity)
    graph.maxflow()
    return energies(case, (~graph.get_grid_segments(nodes)).sum(1)[None])[0]


@remembered
def relaxation_optimum(case):
    """The isotropic relaxation as a second-order cone programme."""
    count = len(case.labels)
    cost = np.where(case.mask[..., None], case.cost, 0).reshape(-1, count).astype(float)
    forbidden = np.isinf(cost)
    mass = cvxpy.Variable(cost.shape, nonneg=True)
    objective = cvxpy.sum(cvxpy.multiply(np.where(forbidden, 0, cost), mass))
    for level, step in enumerate(np.diff(case.labels)):
        above = cvxpy.sum(mass[:, level + 1 :], axis=1)
        gradient = [cvxpy.multiply(weight, above[after] - above) for after, weight in case.edges()]
        objective += step * cvxpy.sum(cvxpy.norm(cvxpy.vstack(gradient), axis=0))
    constraints = [cvxpy.sum(mass, axis=1) == 1, mass <= ~forbidden * 2.0]
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.CLARABEL)


def checking_callback(case, optimum, seen):
    def check(result):
        seen.append(result.iterations)
        # The slack is the oracle's own rounding.
        assert result.lower_bound <= optimum + 1e-11
        assert optimum <= result.energy + 1e-11
        assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-10)

    return check


def check_relaxation(seed, device, kind=lc.Lifting, **options):
    shape = [((7, 19), 4), ((9, 6), 7), ((3, 4, 5), 3), ((12, 12), 2)][seed % 4]
    case = random_case(seed, *shape, isotropic=True)
    optimum = relaxation_optimum(case)
    accuracy = 1e-7 * (abs(optimum) + optimum - case.floor)  # of the interior-point method

    def check(result):
        assert result.lower_bound - accuracy <= optimum <= result.relaxed_energy + accuracy
        assert result.relaxed_energy <= result.energy

    result = case.solver(kind, device=device, **options).solve(
        tol=1e-6, max_iter=50_000, callback=check
    )
    assert result.status == "converged"
    assert optimum - result.lower_bound <= 1e-6 * (optimum - case.floor) + accuracy
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-10)


def check_flows(case, flows, bound):
    """They obey every capacity, are conserved in every layer, and are as large as the bound."""
    through = flows.through_labels.reshape(case.mask.size, -1)
    spatial = flows.spatial.reshape(len(through), -1, len(case.grid))
    leaving, shares = np.diff(through), np.zeros_like(spatial)
    for axis, (after, weight) in enumerate(case.edges()):
        capacity = ((after != np.arange(len(after))) * weight)[:, None] * np.diff(case.labels)
        shares[..., axis] = spatial[..., axis] / (capacity + 1e-300)
        leaving += spatial[..., axis]
        np.subtract.at(leaving, after, spatial[..., axis])
    assert np.allclose(leaving, 0, atol=1e-12)
    assert np.all(np.linalg.norm(shares, 2 if case.isotropic else np.inf, axis=-1) <= 1 + 1e-12)
    assert np.all(flows.through_labels[case.mask] <= case.cost[case.mask].astype(float) + 1e-12)
    assert through[:, 0].sum() >= bound - 1e-5 * (1 + bound - case.floor)
