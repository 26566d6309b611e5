"""Tiny labelling problems, and their least energy in exact fractions from the documented terms."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np

import liftcore as lc
from liftcore.core.regularizers import BoundaryLength
from tests import exact
from tests.exact import fractions

TERMS = {
    "tv": lambda weight, rng, labels: lc.TV(weight, False),
    "isotropic tv": lambda weight, rng, labels: lc.TV(weight),
    "quadratic": lambda weight, rng, labels: lc.Quadratic(weight),
    "huber": lambda weight, rng, labels: lc.Huber(weight, rng.uniform(0.2, 2), False),
    "isotropic huber": lambda weight, rng, labels: lc.Huber(weight, rng.uniform(0.2, 2)),
    "lipschitz": lambda weight, rng, labels: lc.Lipschitz(rng.uniform(0.3, 1), False),
    "isotropic lipschitz": lambda weight, rng, labels: lc.Lipschitz(rng.uniform(0.3, 1)),
    "potts": lambda weight, rng, labels: lc.Potts(weight),
    "truncated linear": lambda weight, rng, labels: lc.TruncatedLinear(weight, rng.uniform(0.3, 2)),
    "truncated quadratic": lambda weight, rng, labels: lc.TruncatedQuadratic(
        weight, rng.uniform(0.3, 2)
    ),
    "table": lambda weight, rng, labels: lc.Pairwise(weight, rng.random((labels, labels))),
}


def random_problem(seed, grid, labels, term):
    """Return a solver's arguments. Neighbours prefer different labels, which cost nothing, so
    the allowance for the floor hides no other."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-3, 3)
    cost = scale * rng.random((*grid, labels))
    cheapest = (np.indices(grid).sum(0) * (1 + seed % 2 * (labels > 2)) + seed // 2) % labels
    cost[np.arange(labels) == cheapest[..., None]] = 0
    if seed % 5 == 4:  # all the energy is then in the term
        cost[cost > 0] *= 1000
    weight = scale * 10 ** rng.uniform(-1.5, 0.5) * (rng.uniform(0.5, 1, grid) if seed % 2 else 1)
    steps = rng.uniform(0.2, 1, labels) if seed % 3 else np.full(labels, rng.uniform(0.2, 1))
    return {
        "cost": cost.astype("f4" if seed % 4 == 3 else "f8"),
        "regularizer": term(weight, rng, labels),
        "labels": np.cumsum(steps) - 1,
        "spacing": rng.uniform(0.5, 2, len(grid)),
    }


def two_pixels(seed, labels, term):
    """They lie in an image, where an isotropic term keeps its own method, and that is tight."""
    mask = np.array([[True, True], [False, False]])
    return random_problem(seed, mask.shape, labels, term) | {"mask": mask}


def forced(labelling, labels):
    """Return costs that allow only this labelling."""
    return np.where(np.arange(labels) == np.array(labelling)[..., None], 0, np.inf)


def _weight(term):
    return term.bound if isinstance(term, lc.Lipschitz) else term.weight


def _of_slope(term, weight, slope):
    if isinstance(term, lc.Lipschitz):
        return math.inf if slope > weight else 0
    if isinstance(term, lc.Huber):
        return weight * exact.huber(slope, Fraction(term.epsilon))
    if isinstance(term, lc.TruncatedLinear | lc.TruncatedQuadratic):
        slope = min(slope, Fraction(term.limit))
    squared = isinstance(term, lc.Quadratic | lc.TruncatedQuadratic)
    return weight * (slope * slope / 2 if squared else slope)


def _perimeter(values, own, others, spacings):
    """Of one channel's level sets, at a pixel."""
    return sum(
        (values[level] - values[level - 1])
        * exact.length_above(
            ((other >= level) - (own >= level)) / h
            for other, h in zip(others, spacings, strict=True)
        )
        for level in range(1, len(values))
    )


def _term_at(term, values, weight, spacings, own, others):
    """`own` and each of `others` hold a label for each channel."""
    if len(others) > 1 and not term.isotropic:
        edges = zip(spacings, others, strict=True)
        return sum(_term_at(term, values, weight, [h], own, [other]) for h, other in edges)
    channels = list(zip(values, own, zip(*others, strict=True), strict=True))
    if isinstance(term, lc.Potts):
        return weight * sum(a != b for _, a, (b,) in channels)
    if isinstance(term, lc.Pairwise):
        return weight * Fraction(term.table[own[0], others[0][0]])
    if isinstance(term, BoundaryLength):
        indicators = [[int(t == k) for t in (own, *others)] for k in {own, *others}]
        rises = [[(b - a) / h for b, h in zip(bs, spacings, strict=True)] for a, *bs in indicators]
        return weight * sum(map(exact.length_above, rises)) / 2
    if isinstance(term, lc.TV) and term.coupling != "spectral":
        rows = [[_perimeter(t, a, bs, spacings)] for t, a, bs in channels]
    else:
        rows = [
            [(t[b] - t[a]) / h for b, h in zip(bs, spacings, strict=True)] for t, a, bs in channels
        ]
    if term.coupling == "l1":
        return sum(_of_slope(term, weight, exact.length_above(row)) for row in rows)
    return _of_slope(term, weight, exact.norm_above(rows, term.coupling))


def least_energy(cost, regularizer, labels=None, spacing=1, mask=None):
    """By dynamic programming, from the last pixel to the first. Roots are rounded up.

    A state holds the labels of those pixels to which an earlier one still has an edge.
    """
    labels = np.arange(np.shape(cost)[-1]) if labels is None else labels
    values = [fractions(line).tolist() for line in (labels if np.ndim(labels[0]) else [labels])]
    cost = fractions(cost)
    grid = cost.shape[: -len(values)]
    inside = np.ones(grid, bool) if mask is None else mask
    weights, spacing = (
        fractions(np.broadcast_to(part, shape))
        for part, shape in ((_weight(regularizer), grid), (spacing, len(grid)))
    )
    term_at = functools.cache(functools.partial(_term_at, regularizer, values))
    pixels = [pixel for pixel in np.ndindex(grid) if inside[pixel]]
    last_use = {there: x for x in pixels[::-1] for _, there in exact.edges_ahead(x, inside)}
    tuples, states = list(itertools.product(*(range(len(line)) for line in values))), {(): 0}
    for pixel in pixels[::-1]:
        edges, following = exact.edges_ahead(pixel, inside), {}
        spacings = tuple(spacing[axis] for axis, _ in edges)
        allowed = [own for own in tuples if cost[pixel + own] != math.inf]
        for (state, energy), own in itertools.product(states.items(), allowed):
            others = tuple(dict(state)[there] for _, there in edges)
            energy += cost[pixel + own]
            energy += term_at(weights[pixel], spacings, own, others) if edges else 0
            kept = tuple(e for e in (*state, (pixel, own)) if last_use.get(e[0], pixel) < pixel)
            following[kept] = min(following.get(kept, energy), energy)
        states = following
    return states[()]


def check(kind, problem, iterations, within=None, **options):
    results = exact.evaluations(kind(**problem, **options), iterations)
    exact.check_bounds(results, least_energy(**problem), within)


def repeated(problem, copies):
    """Put copies of a problem side by side along its last axis, with masked pixels between them.

    Equal terms round the same way in a sum, so its error grows with their number.
    """
    axis = len(problem["spacing"]) - 1
    grid = problem["cost"].shape[: axis + 1]

    def tiled(array):
        padded = np.pad(array, [(0, int(a == axis)) for a in range(array.ndim)])
        return np.concatenate([padded] * copies, axis)

    mask = problem.get("mask", np.ones(grid, bool))
    return problem | {"cost": tiled(problem["cost"]), "mask": tiled(mask)}


def check_copies(kind, problem, copies, iterations, within, **options):
    results = exact.evaluations(kind(**repeated(problem, copies), **options), iterations)
    exact.check_bounds(results, copies * least_energy(**problem), within)
