"""Slow, obvious and independent answers to labelling problems with several channels."""

import functools
import itertools
import math
from dataclasses import dataclass

import cvxpy
import numpy as np
import pytest

import liftcore as lc
from tests.labelling.oracles import remembered

COUPLINGS = ["l1", "l2", "max", "spectral"]
TERMS = ["TV", "Huber", "Quadratic", "Lipschitz"]
TRUNCATED = ["Potts", "TruncatedLinear", "TruncatedQuadratic"]
EPSILON, LIMIT = 0.8, 1.4


@dataclass
class VectorCase:
    cost: object  # an array if it is joint, and else a list
    term: str
    coupling: str
    isotropic: bool
    weights: list  # an array of the grid's shape for each axis
    labels: list
    spacing: np.ndarray
    mask: np.ndarray

    @property
    def table(self):
        """The costs (pixel, tuple), and 0 outside the mask."""
        cost = self.cost
        if isinstance(cost, list):
            parts = [part.reshape(self.mask.size, -1).astype(float) for part in cost]
            add = lambda a, b: (a[:, :, None] + b[:, None]).reshape(len(a), -1)  # noqa: E731
            cost = functools.reduce(add, parts)
        return np.where(self.mask.reshape(-1, 1), cost.reshape(self.mask.size, -1).astype(float), 0)

    @property
    def tuples(self):
        return np.array(list(itertools.product(*self.labels)))

    @property
    def floor(self):
        return self.table.min(1).sum()

    @property
    def level_sets(self):
        return self.term == "TV" and self.isotropic and self.coupling != "spectral"

    def solver(self, **options):
        weight = self.weights[0] if self.isotropic else self.weights
        arguments = [EPSILON] if self.term == "Huber" else []
        if self.term in TRUNCATED:
            arguments = [] if self.term == "Potts" else [LIMIT]
        else:
            arguments += [self.isotropic, self.coupling]
        term = getattr(lc, self.term)(weight, *arguments)
        return lc.VectorLifting(self.cost, term, self.labels, self.spacing, self.mask, **options)

    def next_pixels(self):
        """For each axis, every pixel's next one, or itself if it has none."""
        index, inside = np.arange(self.mask.size).reshape(self.mask.shape), self.mask.ravel()
        for axis, length in enumerate(index.shape):
            after = np.take(index, np.minimum(np.arange(length) + 1, length - 1), axis).ravel()
            yield np.where(inside & inside[after], after, index.ravel())

    def energy(self, solution):
        assert np.array_equal(np.isnan(solution).any(-1), ~self.mask)
        values = np.where(self.mask[..., None], solution, self.tuples[0])
        same = (values.reshape(self.mask.size, 1, -1) == self.tuples).all(-1)
        assert same.any(1).all()
        return energies(self, same.argmax(1)[None])[0]


def random_case(seed, grid, counts, joint, term="TV", coupling="l2", isotropic=True):
    """Odd seeds have uneven labels, weights and spacing, a mask, and forbidden labels."""
    rng, hard = np.random.default_rng(seed), seed % 2
    shapes = [counts] if joint else [(count,) for count in counts]
    costs = [rng.uniform(-1, 3, grid + shape) for shape in shapes]
    labels = [np.cumsum(rng.uniform(1 - hard / 2, 1 + hard, count)) for count in counts]
    usual = {"Lipschitz": 1.5, "Quadratic": 0.4}.get(term, 0.5)
    weights = [usual * rng.uniform(1 - hard / 2, 1 + hard / 2, grid) for _ in grid]
    mask = np.ones(grid, bool)
    if hard:
        mask.flat[rng.integers(mask.size)] = False
        weights[0].flat[rng.integers(mask.size)] = 0
        for cost in costs:
            forbidden = rng.random(cost.shape) < 0.15
            forbidden.reshape(mask.size, -1)[:, 0] = False
            cost[forbidden], cost[~mask] = np.inf, np.nan
    weights = weights[:1] * len(grid) if isotropic else weights
    spacing = rng.uniform(1 - hard / 3, 1 + hard / 2, len(grid))
    cost = costs[0] if joint else costs
    return VectorCase(cost, term, coupling, isotropic, weights, labels, spacing, mask)


def _penalised(case, size, weight):
    if case.term == "Lipschitz":
        return np.where(size > weight * (1 + 1e-9), np.inf, 0)
    if case.term in TRUNCATED:
        cut = np.minimum(size, LIMIT)
        return weight * [size > 0, cut, cut**2 / 2][TRUNCATED.index(case.term)]
    huber = np.where(size < EPSILON, size**2 / (2 * EPSILON), size - EPSILON / 2)
    return weight * {"TV": size, "Huber": huber, "Quadratic": size**2 / 2}[case.term]


def energies(case, labellings):
    """The documented energy of each row, which holds a tuple's number for each pixel."""
    field, ahead = case.tuples[labellings], list(case.next_pixels())

    def gradient(u):
        return np.stack([(u[:, n] - u) / h for n, h in zip(ahead, case.spacing, strict=True)], -1)

    slopes = gradient(field)  # (labelling, pixel, channel, axis)
    if case.level_sets:
        perimeters = [
            sum(
                (high - low) * np.linalg.norm(gradient(1.0 * (field[..., i] >= high)), axis=-1)
                for low, high in itertools.pairwise(values)
            )
            + np.zeros(labellings.shape)
            for i, values in enumerate(case.labels)
        ]
        slopes = np.stack(perimeters, -1)[..., None]
    total = case.table[np.arange(case.mask.size), labellings].sum(1)
    blocks = [slopes] if case.isotropic else np.split(slopes, len(ahead), -1)
    for block, weight in zip(blocks, case.weights, strict=False):
        lengths = np.linalg.norm(block, axis=-1)
        if case.coupling == "spectral":
            sizes = np.linalg.svd(block, compute_uv=False)[..., :1]
        elif case.coupling == "l1":
            sizes = lengths
        else:
            order = 2 if case.coupling == "l2" else np.inf
            sizes = np.linalg.norm(lengths, order, -1, keepdims=True)
        total = total + _penalised(case, sizes, weight.reshape(-1, 1)).sum((1, 2))
    return total


@remembered
def brute_force(case):
    choices = [range(len(case.tuples)) if inside else [0] for inside in case.mask.ravel()]
    assert math.prod(map(len, choices)) < 10**5
    return energies(case, np.array(list(itertools.product(*choices)))).min()


def _term_of(case, block, signed, weight, constraints):
    """`block` holds the variations (channel, direction) at one pixel."""
    sizes = {
        "l1": lambda: list(cvxpy.norm(block, 2, axis=1)),
        "l2": lambda: [cvxpy.norm(block, "fro")],
        "max": lambda: [cvxpy.max(cvxpy.norm(block, 2, axis=1))],
        "spectral": lambda: [
            cvxpy.maximum(cvxpy.sigma_max(signed), cvxpy.max(cvxpy.norm(block, 2, axis=0)))
        ],
    }[case.coupling]()
    if case.term == "Lipschitz":
        constraints += [size <= weight for size in sizes]
        return 0
    penalty = {
        "TV": lambda size: size,
        "Huber": lambda size: cvxpy.huber(size, EPSILON) / (2 * EPSILON),
        "Quadratic": lambda size: cvxpy.square(size) / 2,
    }[case.term]
    return weight * sum(map(penalty, sizes))


@remembered
def relaxed_optimum(case):
    """The relaxation of docs/theory/vector-lifting.md, with a mass for every tuple."""
    table, ahead, pixels = case.table, list(case.next_pixels()), case.mask.size
    mass = cvxpy.Variable(table.shape, nonneg=True)
    constraints = [cvxpy.sum(mass, 1) == 1, cvxpy.multiply(mass, 1.0 * np.isinf(table)) == 0]
    objective = cvxpy.sum(cvxpy.multiply(mass, np.where(np.isinf(table), 0, table)))
    variations, differences = [], []
    for i, values in enumerate(case.labels):
        columns = mass @ ((case.tuples[:, i, None] >= values[1:]) * np.diff(values))
        rises = [(columns[n] - columns) / h for n, h in zip(ahead, case.spacing, strict=True)]
        differences += [cvxpy.sum(rise, 1) for rise in rises]
        if case.level_sets:
            flat = cvxpy.vstack([cvxpy.vec(rise, order="C") for rise in rises])
            rises = [cvxpy.reshape(cvxpy.norm(flat, 2, axis=0), columns.shape, order="C")]
        variations += [cvxpy.sum(cvxpy.abs(rise), 1) for rise in rises]
    limits = cvxpy.Variable((len(variations), pixels), nonneg=True)
    signed = cvxpy.Variable((len(differences), pixels))
    constraints += [limits >= cvxpy.vstack(variations), signed == cvxpy.vstack(differences)]
    for pixel in range(pixels):
        block, signs = (
            cvxpy.reshape(entries[:, pixel], (len(case.labels), -1), order="C")
            for entries in (limits, signed)
        )
        parts = [slice(None)] if case.isotropic else [slice(a, a + 1) for a in range(len(ahead))]
        for part, weight in zip(parts, case.weights, strict=False):
            arguments = block[:, part], signs[:, part], weight.flat[pixel]
            objective += _term_of(case, *arguments, constraints)
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    return problem.solve(solver=cvxpy.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7)


def check_truncated(seed, term, joint, device):
    grid = [(2, 2), (5,), (1, 2, 2)][seed % 3]
    case = random_case(seed, grid, (3, 3), joint, term, "l1", isotropic=False)
    optimum = energies(case, np.array(list(np.ndindex(*[9] * case.mask.size)))).min()
    result = case.solver(device=device).solve(0)
    assert all(record.lower_bound <= optimum + 1e-11 for record in result.history)
    assert result.energy == pytest.approx(case.energy(result.solution), abs=1e-10)
    assert result.energy == pytest.approx(optimum) and (joint or result.gap < 1e-5)
    assert result.status == "converged" and result.iterations < 1000
