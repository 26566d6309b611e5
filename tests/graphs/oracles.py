"""Random problems on graphs and stencils, with their energies in exact arithmetic."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest

import liftcore as lc
from tests import exact

FORMULAS = "TV", "Quadratic", "Huber", "Lipschitz", "Potts", "TruncatedLinear", "TruncatedQuadratic"
KINDS = (*FORMULAS, "one table", "many tables", "forbidden pairs")
CONVEX = FORMULAS[:4]

# In the order that the manual gives.
DIRECTIONS = {
    1: [(1,)],
    2: [(1, 0), (0, 1), (1, 1), (1, -1)],
    3: [
        *[(1, 0, 0), (0, 1, 0), (0, 0, 1)],
        *[(1, 1, 0), (1, 0, 1), (1, 0, -1), (1, -1, 0), (0, 1, 1), (0, 1, -1)],
        *[(1, 1, 1), (1, 1, -1), (1, -1, 1), (1, -1, -1)],
    ],
}
STENCILS = [((2, 3), 2), ((3, 2), 2), ((2, 2, 2), 2), ((2, 2, 2), 3), ((1, 2, 3), 3), ((2, 3), 1)]


@dataclass
class Case:
    """`arguments` are Lifting's. `edges` has two nodes and a table of fractions for each edge."""

    arguments: dict
    edges: list

    def __post_init__(self):
        cost, mask = self.arguments["cost"], self.arguments.get("mask")
        self.inside = np.ones(cost.shape[:-1], bool) if mask is None else mask
        self.cost = np.where(self.inside[..., None], cost, 0).reshape(-1, cost.shape[-1])
        self.edges = [edge for edge in self.edges if self.inside.ravel()[list(edge[:2])].all()]

    def solver(self, **options):
        return lc.Lifting(**self.arguments | options)

    def energy(self, indices):
        labels = np.maximum(np.ravel(indices), 0)
        paid = exact.fractions(self.cost[np.arange(len(labels)), labels]).sum()
        return paid + sum(table[labels[a], labels[b]] for a, b, table in self.edges)

    def energies(self):
        """Return all labellings, and their energies in floats."""
        nodes, labels = self.cost.shape
        every = np.indices((labels,) * nodes).reshape(nodes, -1).T
        total = self.cost[np.arange(nodes), every].sum(1, dtype=float)
        for a, b, table in self.edges:
            total += table.astype(float)[every[:, a], every[:, b]]
        return every, total

    def optimum(self):
        every, total = self.energies()
        if (least := total.min()) == np.inf:
            return least
        return min(map(self.energy, every[total <= least + 1e-9 * abs(least)][:200]))


def formula_table(kind, weight, values, spacing, limit):
    slopes = np.abs(exact.fractions(values)[:, None] - exact.fractions(values)) / spacing
    price = {
        "TV": lambda s: weight * s,
        "Quadratic": lambda s: weight * s * s / 2,
        "Huber": lambda s: weight * exact.huber(s, limit),
        "Lipschitz": lambda s: math.inf if s > weight else 0,
        "Potts": lambda s: weight * (s > 0),
        "TruncatedLinear": lambda s: weight * min(s, limit),
        "TruncatedQuadratic": lambda s: weight * min(s, limit) ** 2 / 2,
    }[kind]
    return np.vectorize(price, [object])(slopes)


def regularizer(kind, weight, limit, tables):
    if kind not in FORMULAS:
        return lc.Pairwise(weight, tables)
    more = [limit] * (kind in ("Huber", "TruncatedLinear", "TruncatedQuadratic"))
    return getattr(lc, kind)(weight, *more, **{"isotropic": False} if kind in CONVEX else {})


def weighted(weight, table):
    return weight * exact.fractions(table) if weight else np.zeros(table.shape, int)


class Draw:
    """Every third seed draws whole numbers, and every other one a mask and uneven labels."""

    def __init__(self, seed, kind, grid, labels):
        self.rng, self.kind, self.labels = np.random.default_rng(seed), kind, labels
        self.whole, rich = seed % 3 == 0, seed % 2
        cost = self.numbers((*grid, labels), 8) - 2 * rich
        cost[..., 1:][self.rng.random((*grid, labels - 1)) < 0.15 * rich] = np.inf
        self.values = np.cumsum(1 + rich * self.numbers(labels, 2)) - 3
        self.limit = 1 + float(self.numbers((), 2))
        self.arguments = {"cost": cost, "labels": self.values}
        if rich:
            self.arguments["mask"] = self.rng.random(grid) < 0.85

    def numbers(self, shape, most):
        drawn = most * self.rng.random(shape)
        return np.rint(drawn) if self.whole else drawn

    def weights(self, shape):
        return self.numbers(shape, 3) * (self.rng.random(shape) < 0.9)

    def tables(self, *counts):
        """Label 0 everywhere is always allowed."""
        shape = (*counts * (self.kind != "one table"), self.labels, self.labels)
        tables = self.numbers(shape, 4) - 2
        if self.kind == "forbidden pairs":
            forbidden = self.rng.random(shape) < 0.3
            forbidden[..., 0, 0] = False
            tables[forbidden] = np.inf
        return tables


def listed_case(seed, kind, nodes=6, labels=3, edges=10):
    """Its edges point either way, and some repeat."""
    draw = Draw(seed, kind, (nodes,), labels)
    first = draw.rng.integers(nodes, size=edges)
    ends = np.stack([first, (first + draw.rng.integers(1, nodes, edges)) % nodes], 1)
    weight, tables = draw.weights(edges if seed % 4 else ()), draw.tables(edges)
    prices = [
        formula_table(kind, each, draw.values, 1, Fraction(draw.limit))
        if kind in FORMULAS
        else weighted(each, table)
        for each, table in zip(
            exact.fractions(np.broadcast_to(weight, edges)),
            np.broadcast_to(tables, (edges, labels, labels)),
            strict=True,
        )
    ]
    term = regularizer(kind, weight, draw.limit, tables)
    arguments = draw.arguments | {"regularizer": term, "edges": ends}
    return Case(arguments, [(*pair, table) for pair, table in zip(ends, prices, strict=True)])


def stencil_case(seed, kind, grid, connectivity, labels=3):
    """The forms of the weight and of the tables take turns."""
    draw = Draw(seed, kind, grid, labels)
    offsets = [each for each in DIRECTIONS[len(grid)] if np.count_nonzero(each) <= connectivity]
    count, shared = len(offsets), seed % 4 < 2
    weight = draw.weights([(), grid, count, (count, *grid)][seed % 4])
    tables = draw.tables(count) if seed % 5 < 2 else draw.tables(count, *grid)
    spacing = 1 + (seed % 5 == 1) * draw.rng.random(len(grid))
    edges = []
    for (direction, offset), pixel in itertools.product(enumerate(offsets), np.ndindex(grid)):
        other = np.add(pixel, offset)
        if np.any(other < 0) or np.any(other >= grid):
            continue
        own = Fraction(np.broadcast_to(weight if shared else weight[direction], grid)[pixel])
        length = exact.length_above(offset)
        distance = exact.length_above(exact.fractions(spacing) * offset)
        if kind == "Lipschitz":
            table = formula_table(kind, own, draw.values, distance, None)
        elif kind in FORMULAS:
            own /= length if shared else 1
            table = formula_table(kind, own, draw.values, distance / length, Fraction(draw.limit))
        else:
            table = tables[(direction, *pixel)[: tables.ndim - 2]]
            table = weighted(own / (length if shared else 1), table)
        edges.append((*(np.ravel_multi_index(each, grid) for each in (pixel, other)), table))
    term = regularizer(kind, weight if shared else list(weight), draw.limit, tables)
    options = {"regularizer": term, "connectivity": connectivity, "spacing": spacing}
    return Case(draw.arguments | options, edges)


def check_against_enumeration(case, device, tight):
    """No bound is above the optimum by any amount, and each energy is that of its labelling.

    Return whether the optimum was found.
    """
    optimum = case.optimum()
    results = exact.evaluations(case.solver(device=device), 2000)
    exact.check_bounds(results, optimum)
    for result in results:
        assert result.energy == pytest.approx(float(case.energy(result.indices)), abs=1e-9)
        assert np.array_equal(result.indices < 0, ~case.inside)
        values = case.arguments["labels"][result.indices]
        assert np.array_equal(result.solution, np.where(case.inside, values, np.nan), True)
    last = results[-1]
    assert last.status == "converged" or last.gap < 1e-9
    assert last.energy < np.inf and (not tight or last.gap < 1e-7)
    return last.energy == pytest.approx(float(optimum), abs=1e-7)


def check_lists(seed, kind, device):
    """A cut, and each width of the kernels, is met by some seed."""
    nodes, labels = [(6, 3), (9, 2), (5, 5), (4, 9), (3, 19), (7, 4)][seed % 6]
    case = listed_case(seed, kind, nodes, labels, 2 * nodes)
    return check_against_enumeration(case, device, kind in CONVEX)


def check_stencil(seed, kind, device):
    grid, connectivity = STENCILS[seed % len(STENCILS)]
    labels = 2 if seed % 7 == 3 else 3 if math.prod(grid) > 6 else 5
    case = stencil_case(seed, kind, grid, connectivity, labels)
    return check_against_enumeration(case, device, kind in CONVEX)
