"""Corrects a refined disparity by a labelling of fractions, on costs sampled between the pixels."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from liftcore.core.regularizers import TV
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.lifting.solver import Lifting
from liftcore.tasks.job import Job
from liftcore.tasks.stereo import models
from liftcore.tasks.stereo.cost import Map, View
from liftcore.tasks.stereo.levels import Matched
from liftcore.tasks.stereo.occlusions import Filled

# The samples in a pixel, unless the user says otherwise, and the largest correction in pixels.
PHASES, REACH = 4, 0.75

# A correction is smooth where the disparity is, so its TV has this many times the usual weight.
WEIGHT = 3.0

TOL, MOST_ITERATIONS = 2e-2, 12


def peak_bytes(grid: tuple[int, ...], phases: int) -> int:
    """The task's own maps and the solver's for a pixel, and then its buffers for each label."""
    return (230 + 22 * (2 * math.ceil(REACH * phases) + 1)) * math.prod(grid)


def corrected(job: Job, matched: Matched, filled: Filled, weight: float, phases: int) -> Matched:
    """The labels count from the refined disparity, so a slanted surface pays nothing for its slope.

    The energy gains what the fractions pay above their least costs. That is never negative, so the
    bound of the whole disparities still holds, and their problem is a relaxation of this one.
    """
    view, whole, valid = matched.view, matched.result, filled.valid
    start = np.where(valid | np.isnan(whole.solution), filled.disparity, whole.solution).astype(
        np.float32
    )
    correction, paid = _fractions(job, view, start, weight, phases)
    ends = view.search[0], view.search[-1]
    above = whole.energy + paid - matched.floor
    gap = ((whole.gap or 0) * (whole.energy - matched.floor) + paid) / above if paid else whole.gap
    result = replace(
        whole,
        solution=(start + correction).clip(*ends),
        energy=whole.energy + paid,
        gap=gap,
        relaxed_energy=whole.energy,
        relaxed_bound=whole.lower_bound,
        reason="relaxation" if whole.reason == "gap" and paid else whole.reason,
    )
    return matched._replace(result=result)


def _fractions(job: Job, view: View, start: Map, weight: float, phases: int) -> tuple[Any, float]:
    """Return the best offsets from `start`, and their energy above the least costs."""
    cpu, offsets = Cpu(job.threads), np.arange(-(reach := math.ceil(REACH * phases)), reach + 1)
    cost = cpu.zeros((*start.shape, len(offsets)), np.float32)
    for phase in range(phases):
        view.at_phase(phase / phases, job.threads).add_phase(cpu, start, phase, phases, cost)
    weights = models.edge_weights(view.own.planes, WEIGHT * weight * view.units)
    for axis, along in enumerate(weights):
        along *= np.abs(np.diff(start, axis=axis)) <= 1
    place: dict[str, Any] = {"mask": view.mask, "device": job.device, "threads": job.threads}
    with Lifting(cost, TV(weights, isotropic=False), offsets / phases, **place) as solver:
        del cost, weights
        result = solver.solve(TOL, MOST_ITERATIONS)
        return result.solution, max(result.energy - solver._floor, 0.0)
