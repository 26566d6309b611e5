"""Labelling problems whose options are all drawn at random, each on its own.

Fast paths hang on combinations, such as two labels with one weight and no mask, so the plainest
value of each option is as likely as any other.
"""

import dataclasses
import warnings
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pytest

import liftcore as lc
from tests.labelling.oracles import Case
from tests.lifting import convex_oracles, nonconvex_oracles
from tests.lifting.test_strips import in_strips, thinnest_strips

# They are tall, so that strips can save memory. The last is large enough for a second thread.
GRIDS = (500,), (130, 7), (100, 19), (120, 1, 9), (90, 3, 4), (260, 200)
LABEL_COUNTS = 2, 2, 3, 4, 9, 17
TERMS = "TV", "TV", "Potts", *convex_oracles.KINDS, *nonconvex_oracles.KINDS
WEIGHT_FORMS = "number", "number", "number for each axis", "array", "array for each axis"
TYPES = "float32", "float64", "float16", "uint8", "uint16", "int32", "bool"


@dataclass
class Drawn:
    case: Case  # the oracle's view, in which every option is spelt out
    weight: object  # this and the next three are in the form that the solver gets
    labels: object
    spacing: object
    mask: object
    kind: type
    threads: int
    strips: bool
    on_demand: bool

    def solver(self, rows=slice(None), **options):
        def own(given):
            if isinstance(given, list):
                return [own(each) for each in given]
            return given[rows] if isinstance(given, np.ndarray) else given

        term, volume = self.case.regularizer(), self.case.cost[rows]
        name = "bound" if isinstance(term, lc.Lipschitz) else "weight"
        term = dataclasses.replace(term, **{name: own(self.weight)})
        cost = lc.CostStrips(volume.shape, lambda a, b: volume[a:b]) if self.on_demand else volume
        given = self.labels, self.spacing, own(self.mask)
        return self.kind(cost, term, *given, threads=self.threads, **options)

    def check(self, solver, whole_solution=lambda result: result.solution):
        """At each stop, the energy is that of the solution, and the bound is not above it."""
        with solver, warnings.catch_warnings():
            warnings.simplefilter("ignore", lc.ConvergenceWarning)
            for iterations in 0, 1, 6:
                result = solver.solve(tol=0, max_iter=iterations)
                energy = self.case.energy(whole_solution(result))
                assert result.energy == pytest.approx(energy, rel=1e-11, abs=1e-9)
                assert result.lower_bound <= result.energy < np.inf
                assert 0 <= result.gap <= 1

    def check_alone(self):
        self.check(in_strips(self.solver) if self.strips else self.solver())

    def check_on_ranks(self, world, seed):
        with thinnest_strips() if self.strips else nullcontext():
            solver = self.solver(world.rows(len(self.case.cost), seed), comm=world.comm)
        self.check(solver, world.joined)


def _cost(rng, shape, dtype):
    if dtype.kind != "f":
        return rng.integers(-3 * (dtype.kind == "i"), 2 if dtype.kind == "b" else 6, shape).astype(
            dtype
        )
    cost = (2 * rng.normal(size=shape)).astype(dtype)
    if rng.random() < 0.3:  # the first label stays open, so that a Lipschitz bound can be met
        cost[..., 1:][rng.random(cost[..., 1:].shape) < 0.2] = np.inf
    return cost


def _weight(rng, form, grid, least):
    def one():
        return least + (rng.random(grid) if "array" in form else float(rng.choice([0.3, 1])))

    return [one() for _ in grid] if "each" in form else one()


def draw(seed, on_ranks=False, small=False):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    def rarely():
        return bool(rng.random() < 0.3)

    grid, term, form = pick(GRIDS[:-1] if small else GRIDS), pick(TERMS), pick(WEIGHT_FORMS)
    count = pick(LABEL_COUNTS[:3] if grid == GRIDS[-1] else LABEL_COUNTS)
    # Ranks do not take an isotropic Lipschitz bound.
    may_be_isotropic = ("TV", "quadratic", "huber", *["lipschitz"] * (not on_ranks))
    isotropic = term in may_be_isotropic and "each" not in form and rarely()
    weight = _weight(rng, form, grid, least=1 if term == "lipschitz" else 0)
    labels = np.cumsum(rng.uniform(0.2, 2, count)) - 3 if rarely() else None
    spacing = rng.uniform(0.5, 2, len(grid)) if rarely() else None
    mask = rng.random(grid) < 0.8 if rarely() else None
    case = Case(
        _cost(rng, (*grid, count), np.dtype(pick(TYPES))),
        [np.broadcast_to(w, grid) for w in (weight if "each" in form else [weight] * len(grid))],
        isotropic,
        np.arange(count) * 1.0 if labels is None else labels,
        np.ones(len(grid)) if spacing is None else spacing,
        np.ones(grid, bool) if mask is None else mask,
    )
    if term in convex_oracles.KINDS:
        case = convex_oracles.ConvexCase(**vars(case), kind=term)
    elif term != "TV":
        table = 2 * rng.random((count, count)) - rarely()
        case = nonconvex_oracles.NonconvexCase(**vars(case), kind=term, limit=1.7, table=table)

    kind = lc.ContinuousMaxFlow if term == "TV" and rarely() else lc.Lifting
    may_be_cut = kind is lc.Lifting
    strips = may_be_cut and term != "lipschitz" and bool(rng.random() < 0.5)
    on_demand = may_be_cut and rarely()
    return Drawn(case, weight, labels, spacing, mask, kind, pick([1, 2]), strips, on_demand)
