"""Chooses among candidate motions at each node, by TRW-S: see csrc/flow/candidate_math.hpp."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import devices
from liftcore.core.loop import Figures, Solver
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device

Shorts = NDArray[np.int16]

CandidateProblem = struct_type("flow/candidate_math.hpp", "CandidateProblem")

COUNT = 16

# With these, no sum at a node overflows 16 bits.
LARGEST_COST, LARGEST_JUMP, FARTHEST = 8000, 4000, 8000

# The motions, the costs, the messages, the weights, and the figures and choices.
BYTES_PER_NODE = 10 * COUNT + 14

# The relaxation is not tight, so the solve also ends when this many iterations have closed less
# than this share of the gap.
PATIENCE, SETTLED = 6, 0.15


class Candidates(NamedTuple):
    motions: Shorts  # (row, column, y or x, candidate)
    cost: Shorts  # (row, column, candidate)

    def picked(self, chosen: NDArray[np.uint8]) -> Shorts:
        """Return the flow (y or x, row, column)."""
        places = chosen + np.arange(0, self.motions.size, 2 * COUNT).reshape(chosen.shape)
        return np.stack([self.motions.take(places), self.motions.take(places + COUNT)])


class CandidateSolver(Solver):
    """Minimises the costs plus ``weight * min(|du| + |dv|, limit)`` over the edges.

    `weights` are along y and x, and are rounded. All figures are in multiples of `unit`.
    """

    def __init__(
        self,
        candidates: Candidates,
        weights: Sequence[NDArray[Any]],
        limit: int,
        device: Device,
        unit: float = 1.0,
    ) -> None:
        started, (motions, cost) = time.perf_counter(), candidates
        self._candidates, self._device, self._unit = candidates, device, unit
        self._grid = height, width = cost.shape[:2]
        rounded = np.zeros((2, height, width), np.int16)
        for whole, edges in zip((rounded[0, :-1], rounded[1, :, :-1]), weights, strict=True):
            whole[:] = np.rint(np.minimum(edges, LARGEST_JUMP // limit))
        self._floor = int(np.minimum.reduce([cost[..., k] for k in range(COUNT)]).sum())
        self._bound = self._floor
        self._gaps: list[int] = []
        self._best = np.zeros(self._grid, np.uint8)
        self._energy = int(cost[..., 0].sum())
        for axis, edges in enumerate((rounded[0, :-1], rounded[1, :, :-1])):
            apart = np.abs(np.diff(motions[..., 0], axis=axis))
            self._energy += int((edges * np.minimum(apart[..., 0] + apart[..., 1], limit)).sum())
        with devices.freed_on_error(device):
            self._chosen = device.zeros(self._grid, np.uint8)
            self._totals = device.zeros((2, height * width), np.int32)
            self._problem = CandidateProblem(
                height=height,
                width=width,
                motions=device.upload(motions),
                cost=device.upload(cost),
                weight=device.upload(rounded),
                limit=limit,
                messages=device.zeros(motions.shape, np.int16),
                chosen=self._chosen,
                totals=self._totals,
            )
            self._kernels = device.kernels("flow/candidates")
        super().__init__(device.name, started)

    def _release(self) -> None:
        self._device.close()
        del self._problem, self._candidates, self._chosen, self._totals

    def _batch_size(self, tol: float) -> int:
        return 1

    def _sweep(self) -> None:
        if not self._device.on_gpu:
            return self._kernels.launch("sweep_candidates", self._problem)
        diagonals, threads = range(sum(self._grid) - 1), COUNT * min(self._grid)
        for forward, order in (1, diagonals), (0, reversed(diagonals)):
            for each in order:
                self._kernels.launch(
                    "sweep_diagonal", self._problem, each, forward, threads=threads
                )
        return None

    def _advance(self, iterations: int, tol: float) -> None:
        for _ in range(iterations):
            self._sweep()
            energy, bound = on_host(self._totals).sum(1, dtype=np.int64).tolist()
            self._bound = max(self._bound, bound)
            if energy < self._energy:
                self._best, self._energy = on_host(self._chosen).copy(), energy
            self._gaps.append(self._energy - self._bound)

    def _figures(self) -> Figures:
        gap = (self._energy - self._bound) / max(self._energy - self._floor, 1)
        gaps = self._gaps
        settled = len(gaps) > PATIENCE and gaps[-1] >= (1 - SETTLED) * gaps[-1 - PATIENCE]
        energy, bound = self._energy * self._unit, self._bound * self._unit
        return Figures(energy, bound, gap, None, None, 0.0 if settled else gap)

    def flow(self) -> Shorts:
        return self._candidates.picked(self._best)

    def _solution(self) -> NDArray[np.float64]:
        return np.moveaxis(self.flow()[::-1], 0, -1).astype(np.float64, order="C")
