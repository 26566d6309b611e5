"""The default model: a wide search, and then a certified choice among its motions at each pixel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from liftcore.core import devices
from liftcore.core.result import Result
from liftcore.core.self_test import Trial
from liftcore.runtime.cpu.pages import Recycler
from liftcore.tasks.flow import cost
from liftcore.tasks.flow.candidates import BYTES_PER_NODE, COUNT, CandidateSolver, Shorts
from liftcore.tasks.flow.consistency import Matches
from liftcore.tasks.flow.frames import STEP, Pricing, Proposal, at_nodes, ring
from liftcore.tasks.flow.interpolation import interpolated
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
    flow: Planes  # (y or x, height, width), with a guess where it is hidden
    hidden: Mask


def match(
    job: Job, pair: Sequence[Planes], wide: Matches, weight: float, noise: float, trial: Trial
) -> Matched:
    def prepared(direction: int) -> tuple[Any, list[Shorts]]:
        features = np.moveaxis(cost.features(pair[direction], noise), 0, -1)
        filled = wide.frames.whole(wide.filled(direction, pair[direction]))
        return np.ascontiguousarray(features), [filled, wide.flows[direction]]

    features, fields = zip(*job.in_parallel(prepared, 2), strict=True)
    frames, pixels = wide.frames._replace(features=features, pricing=PRICING), pair[0][0].size
    demand = devices.Demand("the flow's candidates", pixels * COUNT, pixels * BYTES_PER_NODE, trial)
    gpu = devices.fitting_gpu(job.device, demand, "shrink the pictures")

    def solver(direction: int) -> CandidateSolver:
        candidates = frames.towards(direction).candidates(
            fields[direction], STEP, PROPOSALS, job.threads
        )
        weights = cost.edge_weights(pair[direction], FINENESS * weight)
        device = devices.as_device(gpu, job.threads)
        return CandidateSolver(candidates, weights, LIMIT, device, 1 / FINENESS)

    def whole(result: Result) -> Shorts:
        return np.moveaxis(result.solution[..., ::-1], -1, 0).astype(np.int16, order="C")

    with Recycler().use():
        backward = whole(job.solve_roughly(solver(1), BACKWARD_TIME_SHARE, 0, BACKWARD_ITERATIONS))
        result = job.solve(solver(0))
    flows = whole(result), backward
    trusted = Matches(frames, flows).trusted(0)
    nodes = interpolated(at_nodes(flows[0], STEP), at_nodes(trusted, STEP), pair[0], job.threads)
    return Matched(
        result, np.where(trusted, flows[0], enlarged(nodes, STEP, trusted.shape)), ~trusted
    )
