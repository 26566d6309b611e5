"""The paper's model: every whole offset in a range, under total variation, by `VectorLifting`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices
from liftcore.core.memory import require_within
from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.solvers.vector_lifting import self_test
from liftcore.solvers.vector_lifting.buffers import buffer_list
from liftcore.solvers.vector_lifting.problem import MatchCost, tabulate
from liftcore.solvers.vector_lifting.solver import VectorLifting, VectorResult
from liftcore.tasks.flow import cost, occlusions
from liftcore.tasks.flow.truncated import Matched
from liftcore.tasks.images import Mask, Planes
from liftcore.tasks.job import Job

USUAL_MOTION, MAX_ITER = 25, 20

# Net of the relaxation's buffers, which count among the lines but are seldom written.
SOLVING_BYTES_PER_PIXEL, REFINING_BYTES_PER_PIXEL = 60, 330

# Costs are stored if they fit this share of the memory that is left, and else computed as needed.
STORED_SHARE = 0.7


def _tabulated(matches: MatchCost, threads: int) -> NDArray[np.uint8]:
    return tabulate(matches, range(matches.first[0].size), threads).reshape(matches.shape)


def _x_first(result: VectorResult) -> dict[str, Any]:
    """The solver's channels are y and then x, so that a row of costs lies along a row of pixels."""
    return {name: getattr(result, name)[..., ::-1].copy() for name in ("solution", "interpolated")}


class Exhaustive:
    """Refuses a problem that does not fit."""

    def __init__(
        self, job: Job, grid: tuple[int, ...], radius: tuple[int, int], memory: float
    ) -> None:
        self._job, self._radius = job, radius
        counts, pixels = [2 * along + 1 for along in radius], math.prod(grid)
        what = f"flow on {grid[1]}x{grid[0]} pixels with {counts[1]}x{counts[0]} motions"
        lines = buffer_list(pixels, counts, 2, joint=True, relaxes=True).nbytes
        trial = Trial(VectorLifting, self_test.problem, (2, True))
        demand = devices.Demand(what, pixels * math.prod(counts), lines, trial)
        self._gpu = gpu = devices.select_gpu(job.device, demand)
        solving = pixels * SOLVING_BYTES_PER_PIXEL + (lines if gpu is None else 0)
        refining = pixels * REFINING_BYTES_PER_PIXEL
        spare = min(machine.available_memory(), memory) - refining - lines
        # A GPU computes a cost sooner than it would read it.
        self._stored = gpu is None and demand.cells < STORED_SHARE * spare
        needed = max(solving + self._stored * demand.cells, refining)
        require_within(memory, needed, what, "lower max_motion, or shrink the pictures")

    def match(self, pair: Sequence[Planes], known: Sequence[Mask | None], weight: float) -> Matched:
        job, matches = self._job, cost.match_cost(pair[0], pair[1], self._radius)
        solver = VectorLifting(
            _tabulated(matches, job.threads) if self._stored else matches,
            TV(cost.edge_weights(pair[0], weight), isotropic=False, coupling="l1"),
            [np.arange(-along, along + 1) for along in self._radius],
            mask=known[0],
            device="cpu" if self._gpu is None else self._gpu.name,
            threads=job.threads,
        )
        solver._default_max_iter = MAX_ITER
        result = job.solve(solver, shown=_x_first)
        whole = np.moveaxis(np.nan_to_num(result.solution[..., ::-1]), -1, 0)
        hidden = occlusions.occluded(matches, whole.astype(np.intp), known)
        flow = occlusions.filled(whole.astype(np.float32, order="C"), pair[0], hidden, job.threads)
        return Matched(result, flow, hidden)
