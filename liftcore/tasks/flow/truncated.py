"""The default model: a wide search, and then a certified choice among its motions at each pixel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from liftcore.core.result import Result
from liftcore.runtime.cpu.pages import Recycler
from liftcore.solvers.lifting.candidates import CandidateLifting, Candidates, Shorts
from liftcore.tasks.flow import cost
from liftcore.tasks.flow.consistency import Matches
from liftcore.tasks.flow.frames import STEP, Pricing, Proposal, at_nodes, ring
from liftcore.tasks.flow.interpolation import interpolated
from liftcore.tasks.flow.rematching import rematched
from liftcore.tasks.images import Mask, Planes, enlarged
from liftcore.tasks.job import Job

# Costs and weights are whole multiples of 1 / FINENESS.
FINENESS, LIMIT = 2, 8
PRICING = Pricing(1, 0, cost.MOST_EACH, 255, cost.OUT_OF_VIEW, FINENESS)

# The fields are the wide search's with its holes filled, and as it was found.
PROPOSALS: list[Proposal] = [
    (0, 0, 0, 0, 0),
    (1, 0, 0, 0, 0),
    *[(0, 0, 0, *added) for added in ring(1)],
    *[(0, *away, 0, 0) for away in ring(2)],
    *[(0, *away, 0, 0) for away in ring(4, diagonal=True)],
    *[(field, *away, 0, 0) for field, far in ((1, 1), (0, 8), (1, 3)) for away in ring(far)],
    *[(0, 0, 0, *added) for added in (*ring(1, diagonal=True), *ring(2))],
]

# The backward flow only serves to check the forward one.
BACKWARD_ITERATIONS, BACKWARD_TIME_SHARE = 2, 0.6


class Matched(NamedTuple):
    result: Result
    flow: Planes  # (y or x, height, width)
    hidden: Mask


def _in_users_units(result: Result, candidates: Candidates) -> dict[str, Any]:
    """Return the fields that differ from the solver's, whose answer is the candidates' numbers."""

    def scaled(figures: Any) -> dict[str, Any]:
        return {"energy": figures.energy / FINENESS, "lower_bound": figures.lower_bound / FINENESS}

    flow = np.moveaxis(candidates.picked(result.solution)[::-1], 0, -1).astype(float, order="C")
    history = tuple(record._replace(**scaled(record)) for record in result.history)
    return {"solution": flow, "history": history, **scaled(result)}


def match(job: Job, pair: Sequence[Planes], wide: Matches, weight: float, noise: float) -> Matched:
    def prepared(direction: int) -> tuple[Any, list[Shorts]]:
        features = np.moveaxis(cost.features(pair[direction], noise), 0, -1)
        filled = wide.frames.whole(wide.filled(direction, pair[direction]))
        return np.ascontiguousarray(features), [filled, wide.flows[direction]]

    features, fields = zip(*job.in_parallel(prepared, 2), strict=True)
    frames = wide.frames._replace(features=features, pricing=PRICING)

    def posed(direction: int) -> tuple[Candidates, Any]:
        found = frames.towards(direction).candidates(
            fields[direction], STEP, PROPOSALS, job.threads
        )
        weights = cost.edge_weights(pair[direction], FINENESS * weight)
        return found, CandidateLifting(found, weights, LIMIT, job.device, job.threads)

    with Recycler().use():
        candidates, solver = posed(1)
        rough = job.solve_roughly(solver, BACKWARD_TIME_SHARE, 0, BACKWARD_ITERATIONS)
        backward = candidates.picked(rough.solution)
        del candidates
        candidates, solver = posed(0)
        result = job.solve(solver, shown=lambda result: _in_users_units(result, candidates))
    flows = np.moveaxis(result.solution[..., ::-1], -1, 0).astype(np.int16, order="C"), backward
    trusted = Matches(frames, flows).trusted(0)
    return Matched(result, flows[0].astype(np.float32), ~trusted)


def filled(
    job: Job, pair: Sequence[Planes], known: Sequence[Mask | None], matched: Matched, noise: float
) -> Matched:
    """Give the hidden pixels a flow, from a second match or else from their surroundings."""
    result, flow, hidden = matched
    given, trusted = at_nodes(flow, STEP), at_nodes(~hidden, STEP)
    nodes, found = rematched(job, pair, known, given, trusted, noise)
    moved, regained = enlarged(
        np.array([trusted & (nodes != given).any(0), found & ~trusted]), STEP, hidden.shape
    )
    regained &= True if known[0] is None else known[0]
    dense = enlarged(interpolated(nodes, found, pair[0], job.threads), STEP, hidden.shape)
    return Matched(result, np.where(hidden | moved, dense, flow), hidden & ~regained)
