"""Where a phase is mere noise, no surface fits it. The fewest jumps are then the best answer.

Each move raises or lowers by one turn the set of pixels that saves the most jumps, which is a
cut. See Bioucas-Dias and Valadão, "Phase Unwrapping via Graph Cuts" (2007).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.core.grid_inputs import long_axes
from liftcore.core.regularizers import TV
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks.job import Job
from liftcore.tasks.unwrap.phase_trend import TURN, Map, blurred, edge_ends

WIDTH = 2.0  # in pixels, over which the smoothness is measured

# If even the best tenth is less coherent than this, the filtered surface is the best guess.
LEAST_COHERENCE = 0.4

# What it costs a pixel to leave its turn, in jumps, at two shares of the best tenth's coherence.
COHERENCE_SHARES, RELUCTANCES = (0.55, 0.92), (0.01, 0.06)

FURTHER_TURN = 0.3  # of a jump: a cliff costs little more for being higher
MOST_MOVES, TOL, MOST_ITERATIONS = 8, 3e-3, 40


def _reluctance(solution: Map, trust: Map) -> NDArray[np.float32] | None:
    total, count = np.zeros(solution.shape, np.float32), np.zeros(solution.shape, np.float32)
    for axis in range(solution.ndim):
        along, on = np.moveaxis(solution, axis, 0), np.moveaxis(trust > 0, axis, 0)
        counts = on[2:] & on[1:-1] & on[:-2]
        bends = np.diff(along, 2, axis=0).astype(np.float32)
        np.moveaxis(total, axis, 0)[1:-1] += np.cos(bends) * counts
        np.moveaxis(count, axis, 0)[1:-1] += counts
    coherence = blurred(total, WIDTH) / blurred(count, WIDTH).clip(1e-6)
    best = float(np.quantile(coherence[trust > 0], 0.9))
    if best < LEAST_COHERENCE:
        return None
    return np.asarray(
        trust * np.interp(coherence / best, COHERENCE_SHARES, RELUCTANCES), np.float32
    )


def _move(
    job: Job, solution: Map, trust: Map, own: NDArray[np.float32], way: int
) -> NDArray[np.bool_]:
    """Return the pixels that are to go one turn this way. `own` is what that costs each."""
    cost, weights = own.copy(), []
    for axis in range(solution.ndim):
        here, after = edge_ends(axis)
        edges = np.minimum(trust[here], trust[after]).astype(np.float32)
        steps = np.rint(np.diff(solution, axis=axis) / TURN).astype(np.float32)
        jumps = way * np.sign(steps) * np.where(np.abs(steps) > 1, np.float32(FURTHER_TURN), 1)
        # A jump grows or shrinks with each of its ends. Any other edge is a Potts term.
        cost[after] += edges * jumps
        cost[here] -= edges * jumps
        weights.append(edges * (jumps == 0))
    solver = Lifting(
        np.stack([np.zeros_like(cost), cost], -1), TV(weights, isotropic=False), **job.place
    )
    found = job.solve_roughly(solver, 1, TOL, MOST_ITERATIONS)
    return np.asarray(found.solution > 0.5) & (found.energy < 0)


def fewest_jumps(job: Job, solution: Map, trust: Map) -> Map:
    """`solution` is finite everywhere. Smooth parts keep their turns."""
    if len(long_axes(solution.shape)) < 2 or (reluctance := _reluctance(solution, trust)) is None:
        return solution
    moved, idle = np.zeros(solution.shape, np.float32), 0
    for number in range(MOST_MOVES):
        if idle == 2 or job.overdue(1):
            break
        way = 1 - 2 * (number % 2)
        own = reluctance * (np.abs(moved + way) - np.abs(moved))
        chosen = _move(job, solution + TURN * moved, trust, own, way)
        moved += way * chosen
        idle = 0 if chosen.any() else idle + 1
    return np.asarray(solution + TURN * moved.astype(np.float64))
