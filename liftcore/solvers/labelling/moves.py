"""Graph-cut moves on the host, for terms that are not convex: see csrc/labelling/moves.cpp.

Where the relaxation is not tight, the bound settles long before a rounding comes near it. A GPU
would stand idle during the moves, so there they wait until a solve ends above its tolerance.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from liftcore.runtime import machine
from liftcore.runtime.arguments import Argument
from liftcore.runtime.buffers import host_copy, on_host
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.problem import Labelling, LabelProblem

# Moves get a pixel for this many cells that the iterations have passed: a tenth of their time.
CELLS_PER_NODE = 1500

# Of the pixels in all moves of a round: a millisecond's worth.
LEAST_BUDGET = 10_000

# Each round waits until the iterations have grown by this factor.
SPACING = 1.25

# Moves start once an iteration raises the bound by less than this share of the gap.
SLOW_RISE = 0.01

# The cells of one call that expands labels: about a third of a second's worth.
EXPANDED_CELLS = 2**22

# Of a pixel in a move, with both nodes of the roof dual. Without the memory, moves go in parts.
NODE_BYTES, SMALLEST_PART = 200, 2**14


def move_bytes(pixels: int) -> int:
    """A labelling, the nodes' numbers, the usual share of seeds, and the graph of a large move."""
    return 12 * pixels + 120 * min(pixels, 2**15)


class CutMoves:
    def __init__(self, backend: LabellingBackend, problem: Any, incumbent: Incumbent) -> None:
        self._backend, self._incumbent = backend, incumbent
        self._problem, self._postponed = problem, False
        self._iterations = self._latest_round = 0
        self._bound = 0.0
        self._next_move, self._largest = 0, 0

    def observe(self, iterations: int, bound: float, rounding: Labelling) -> None:
        """Make a round of moves if one is due. `rounding` is left as it is."""
        rise, self._bound = (bound - self._bound) / iterations, bound
        self._iterations += iterations
        slow = rise < SLOW_RISE * (self._incumbent.energy - bound)
        self._postponed |= slow and self._iterations >= SPACING * self._latest_round
        if not self._backend.home.on_gpu:
            self.catch_up(rounding)

    def catch_up(self, rounding: Labelling) -> None:
        if self._postponed:
            waited, self._latest_round = self._iterations - self._latest_round, self._iterations
            self._postponed = False
            budget = max(waited * self._cells() // CELLS_PER_NODE, LEAST_BUDGET)
            self._move("improve_by_cuts", on_host(rounding), budget)

    def _cells(self) -> int:
        return int(self._problem.cost.size)

    def expand(self) -> bool:
        """Make the next few moves over the whole grid. Return whether they end a cycle of all."""
        problem, first = self._problem, self._next_move
        moves = max(problem.counts) + 2
        end = min(first + max(EXPANDED_CELLS // problem.whole_pixels, 1), moves)
        self._largest = self._largest or self._largest_move()
        self._move("expand_labels", first, end, self._largest)
        self._next_move = end % moves
        return not self._next_move

    def _largest_move(self) -> int:
        spare = min(self._backend.budget.left, machine.available_memory() / 2)
        return int(min(max(spare / NODE_BYTES, SMALLEST_PART), 2**29))

    def _channels(self, labels: Labelling) -> Iterator[LabelProblem]:
        """Yield each channel's problem on the host, given the labels (pixel, channel) so far."""
        if not isinstance(cost := self._problem.cost, np.ndarray):
            self._problem = dataclasses.replace(self._problem, cost=on_host(cost))
        yield self._problem

    def _move(self, kernel: str, *arguments: Argument) -> None:
        cpu, labels = Cpu(1), host_copy(self._incumbent.labelling)
        channels = labels.reshape(self._problem.pixels, -1)
        for channel, problem in enumerate(self._channels(channels)):
            own = np.ascontiguousarray(channels[:, channel])
            cpu.kernels(problem.moves_unit).launch(kernel, problem.moves_struct, own, *arguments)
            channels[:, channel] = own
        self._incumbent.offer_whole(self._backend.upload(labels))
        if self._problem.slab is not None:  # the ranks' moves may clash at a seam
            self._incumbent.offer(labels)
