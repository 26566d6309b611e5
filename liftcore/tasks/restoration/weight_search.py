"""Chooses the weight of TV denoising that makes Stein's estimate of the error least.

The estimate is the distance to the noisy image, plus twice the part of the noise that the answer
follows. One simulated noise image measures that part. See Ramani, Blu and Unser, "Monte-Carlo SURE"
(2008).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import TV
from liftcore.solvers.primal_dual.solver import PrimalDual
from liftcore.tasks import fields
from liftcore.tasks.job import Job
from liftcore.tasks.noise import Noise
from liftcore.tasks.scales import blank

Map = NDArray[np.float64]

SAMPLE_VALUES, FEWEST_VALUES = 2**16, 500
TILE_SIDES = (2**12, 48, 16)  # for one to three axes
PROBE_SIZE = 0.3
GROWTH, MOST_STEPS = 1.5, 5
TRIAL_TOL, TRIAL_ITERATIONS, TIME_SHARE = 3e-3, 200, 0.3


def _mosaic(plane: Map, pixels: int) -> Map:
    """Join tiles from all over the part of the image that holds anything."""
    plane = plane[fields.busiest_block(plane, 16 * fields.SAMPLE_PIXELS)]
    if plane.size <= pixels:
        return plane
    live = np.isfinite(plane) & ~blank(plane)
    picks: dict[int, NDArray[np.intp]] = {}
    axes = range(plane.ndim)
    used = [np.flatnonzero(live.any(tuple(a for a in axes if a != axis))) for axis in axes]
    for axis in sorted(axes, key=lambda axis: len(used[axis])):
        lines = used[axis] if len(used[axis]) else np.arange(1)
        wanted = max(round(pixels ** (1 / (plane.ndim - len(picks)))), 1)
        if len(lines) > wanted:
            tiles = max(wanted // TILE_SIDES[plane.ndim - 1], 1)
            parts, side = np.array_split(lines, tiles), wanted // tiles
            lines = np.concatenate([part[(len(part) - side) // 2 :][:side] for part in parts])
        pixels //= len(lines)
        picks[axis] = lines
    return plane[np.ix_(*(picks[axis] for axis in axes))]


class WeightSearch:
    def __init__(
        self, job: Job, planes: list[Map], noises: list[Noise], spacing: list[float]
    ) -> None:
        self._job = job
        self._spacing = [h for h, n in zip(spacing, planes[0].shape, strict=True) if n > 1] or [1]
        samples, probes, knowns = [], [], []
        for plane, noise in zip(planes, noises, strict=True):
            sample = _mosaic(np.atleast_1d(plane.squeeze()), SAMPLE_VALUES // len(planes))
            if (known := np.isfinite(sample)).any():
                samples.append(fields.nearest_known(sample, known))
                probes.append(noise.simulated(samples[-1]) * known)
                knowns.append(known)
        same = [k for k, sample in enumerate(samples) if sample.shape == samples[0].shape]
        self._values, self._probe, self._known = (
            np.concatenate([parts[k] for k in same] or [np.zeros(0)])
            for parts in (samples, probes, knowns)
        )

    def _risk(self, weight: float, fit: str) -> float:
        """The sample and its disturbed copy are solved as one image, the second upside down."""
        values, probe = self._values, self._probe
        moved = values + PROBE_SIZE * probe
        both = np.concatenate([values, (moved.clip(0) if fit == "poisson" else moved)[::-1]])
        place: dict[str, Any] = {"device": "cpu", "threads": self._job.threads}  # it is small
        solver = PrimalDual(
            both, TV(weight), fit=fit, channel_axis=None, spacing=self._spacing, **place
        )
        limits: dict[str, Any] = {"tol": TRIAL_TOL, "max_iter": TRIAL_ITERATIONS, "progress": False}
        solved = self._job.solve(solver, TIME_SHARE, callback=None, **limits).solution
        answer, other = solved[: len(values)], solved[len(values) :][::-1]
        each = (answer - values) ** 2 + 2 / PROBE_SIZE * probe * (other - answer)
        return float(np.sum(each * self._known))

    def best(self, guess: float, fit: str = "l2") -> float:
        """Walk downhill from `guess`, and end with a parabola through the last three weights."""
        if not guess or np.count_nonzero(self._probe) < FEWEST_VALUES:
            return guess
        risks: dict[int, float] = {}
        step = 0
        while True:
            if self._job.overdue(TIME_SHARE):
                return guess * GROWTH**step
            around = step, step - 1, step + 1
            risks |= {k: self._risk(guess * GROWTH**k, fit) for k in around if k not in risks}
            lowest = min(around, key=risks.__getitem__)
            if lowest == step or abs(lowest) > MOST_STEPS:
                break
            step = lowest
        at, below, above = (risks[k] for k in around)
        bend = below + above - 2 * at
        shift = (below - above) / (2 * bend) if lowest == step and bend > 0 else 0
        return float(guess * GROWTH ** (step + shift))
