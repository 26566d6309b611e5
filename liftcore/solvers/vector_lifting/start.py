"""The first labelling with several channels, whose energy sets the working units."""

from __future__ import annotations

import math

import numpy as np

from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.vector_lifting.pricing import CpuVectorPricing, CudaVectorPricing
from liftcore.solvers.vector_lifting.problem import ChannelProblem, Labels

MOST_ADDED_COSTS = 2**26


def _best_constant(problem: ChannelProblem, cheapest: Labels) -> Labels:
    """Return the tuple that costs least in all, or that the fewest pixels forbid. A large cost
    takes too long to add up for what is only a start, so the median of the cheapest stands in."""
    cost, hard = problem.cost, problem.penalty is Penalty.LIPSCHITZ
    large = not isinstance(cost, np.ndarray) or (cost.size > MOST_ADDED_COSTS and not hard)
    if problem.over_ranks(any, large):
        middle = np.asarray(np.median(cheapest, 0), np.int32)
        return problem.over_ranks(lambda each: each[len(each) // 2], middle)
    assert isinstance(cost, np.ndarray)
    cost = problem.owned(cost)
    inside = True if problem.mask is None else problem.owned(problem.mask).reshape(-1, 1)
    with np.errstate(over="ignore"):
        totals = np.sum(cost, 0, np.float64, where=inside)
        forbidden = (
            np.sum(cost == np.inf, 0, where=inside) if np.isinf(totals).any() else 0 * totals
        )
        keys = problem.over_ranks(lambda each: np.sum(each, 0), np.stack([totals, forbidden]))
    ends: list[int] = [] if problem.joint else np.cumsum(problem.counts)[:-1].tolist()
    best = [np.lexsort(part)[0] for part in np.split(keys, ends, 1)]
    return np.array(np.unravel_index(best[0], problem.counts) if problem.joint else best, np.int32)


def first_incumbent(
    backend: LabellingBackend, problem: ChannelProblem, cheapest: Labels
) -> Incumbent:
    """Under a stiff term, a constant is far better than the cheapest labels."""
    pricing = (CudaVectorPricing if backend.home.on_gpu else CpuVectorPricing)(backend, problem)
    incumbent = backend.incumbent(pricing, backend.upload(cheapest.copy()))
    constant = np.broadcast_to(_best_constant(problem, cheapest), cheapest.shape)
    for start in constant, *[cheapest] * 2 * pricing.hard:  # mended downwards, and upwards
        incumbent.offer_whole(backend.upload(np.array(start, order="C")))
    if incumbent.energy == math.inf:
        raise ValueError(
            "cost forbids so many labels that no labelling within the Lipschitz bound was "
            "found: raise the bound, or use high costs in the place of +inf"
        )
    return incumbent
