"""How a GPU lays a grid out, and the sizes of its buffers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cuda.device import WARP
from liftcore.solvers.lifting.messages import number_types

MOST_SHARED_BYTES = 48 * 1024

# A longer period needs fewer iterations, but leaves fewer pixels to each launch.
SHORTEST_PERIOD, LONGEST_PERIOD = 16, 64
PIXELS_PER_LAUNCH = 12_000

# The labels that a lane takes, if a warp has lanes enough. For a table, a block of its search.
LABELS_PER_LANE, TABLE_LABELS_PER_LANE = 4, 8

# The threads in a block of messages.cu, for the inner colours and for the first and the last.
INNER_BLOCK, OUTER_BLOCK = 512, 128

# A launch of more threads than this takes far longer than starting it.
MOST_FUSED_THREADS = 2**20

# A launch that walks along a chain takes this many pixels, so that it ends within milliseconds.
CHAIN_STEPS = 4096

# See level_set_sites.cuh. Each thread has a stack, so their number is kept to what a GPU can hold.
LEVEL_SET_LANES, PATCH_ROWS = 8, 4
PATCH_THREADS, MOST_LEVEL_SET_BLOCKS = WARP * PATCH_ROWS, 1024

SUMS = struct_type("lifting/level_set_bound.hpp", "LevelSetSums")
TOTALS = struct_type("lifting/level_set_bound.hpp", "LevelSetTotals")

# Bounds come back from the device this many at a time.
BOUNDS_PER_TRANSFER = 12


def stripe_period(lengths: Sequence[int]) -> int:
    """It depends on the grid alone, so that every GPU gives the same answer."""
    if len(lengths) == 1:  # one sweep along all of a chain solves it
        return lengths[0] + 2
    wanted = min(max(math.prod(lengths) // PIXELS_PER_LAUNCH, SHORTEST_PERIOD), LONGEST_PERIOD)
    # Evened out, so that the last stripe of a row is not mostly padding.
    return max(math.ceil(lengths[0] / math.ceil(lengths[0] / wanted)), 2)


class StripeLayout(NamedTuple):
    """See stripes.cuh."""

    axes: int
    labels: int
    period: int
    per_row: int
    per_colour: int
    tabulated: bool
    lanes: int

    @classmethod
    def of(cls, lengths: Sequence[int], labels: int, tabulated: bool = False) -> StripeLayout:
        period = stripe_period(lengths)
        per_row = math.ceil(lengths[0] / period)
        wanted = math.ceil(labels / (TABLE_LABELS_PER_LANE if tabulated else LABELS_PER_LANE))
        lanes, slots = min(1 << (wanted - 1).bit_length(), WARP), per_row * math.prod(lengths[1:])
        return cls(len(lengths), labels, period, per_row, slots, tabulated, lanes)

    @property
    def run(self) -> int:
        return 1 if self.tabulated else math.ceil(self.labels / self.lanes)

    @property
    def parts(self) -> int:
        return math.ceil(self.labels / self.run)

    @property
    def columns(self) -> int:
        return self.period * self.per_colour + 1

    @property
    def entries(self) -> int:
        """Elements in the costs, and in one axis's messages."""
        return self.columns * self.run * self.parts

    @property
    def threads(self) -> int:
        return math.ceil(self.per_colour * self.lanes / INNER_BLOCK) * INNER_BLOCK

    @property
    def steps(self) -> int:
        """The colours in a launch: see Sweep in messages.cu. Its triangles hold a tenth at most."""
        if self.axes == 1:
            return CHAIN_STEPS
        fused = self.axes == 2 and self.threads <= MOST_FUSED_THREADS
        return INNER_BLOCK // self.lanes // 5 + 1 if fused else 1

    def _scratch(self, inner: bool, threads: int) -> int:
        if self.tabulated:  # see pixel_scratch()
            return threads // self.lanes * (2 * self.labels + math.ceil(self.labels / 8))
        return threads * self.run * (self.axes * (2 - inner) + 1)

    def shared_bytes(self, inner: bool, value_bytes: int) -> int:
        """Return the bytes of a block's scratch, or 0 if shared memory cannot hold them."""
        size = self._scratch(inner, INNER_BLOCK if inner else OUTER_BLOCK) * value_bytes
        return size if size <= MOST_SHARED_BYTES else 0

    def spare_values(self, value_bytes: int) -> int:
        """Return the room that scratch needs in global memory."""
        return max(
            self._scratch(inner, self.threads) * (not self.shared_bytes(inner, value_bytes))
            for inner in (False, True)
        )

    def buffers(self, entry_bytes: int) -> BufferList:
        entry, value, bound = number_types(entry_bytes, self.tabulated)
        return BufferList(
            current=[(self.entries, entry)] * self.axes,
            previous=[(self.entries, entry)] * self.axes,
            cost=(self.entries, value),
            capacity=(self.columns * self.axes, value),
            step_share=(self.labels + self.axes, value),
            spare=(self.spare_values(max(entry_bytes, 4)), value),
            parts=(self.threads // WARP, bound),
            bounds=(BOUNDS_PER_TRANSFER, bound),
        )


class PatchLayout(NamedTuple):
    """See level_set_sites.cuh."""

    labels: int
    tiles: int
    cells: int
    blocks: int
    lanes: int = LEVEL_SET_LANES

    @classmethod
    def of(cls, lengths: Sequence[int], labels: int) -> PatchLayout:
        rows = math.prod(lengths[1:])
        tiles = math.ceil(lengths[0] / LEVEL_SET_LANES) * rows
        cells = tiles * (labels + 1) * (2 + len(lengths)) * LEVEL_SET_LANES
        patches = math.ceil(lengths[0] / WARP) * math.ceil(rows / PATCH_ROWS)
        return cls(labels, tiles, cells, min(patches, MOST_LEVEL_SET_BLOCKS))

    def buffers(self, real_bytes: int) -> BufferList:
        real = f"f{real_bytes}"
        return BufferList(
            cells=[(self.cells, real)] * 2,
            windows=[(2 * self.tiles, "i4")] * 2,
            stacks=(2 * self.labels * self.blocks * PATCH_THREADS, real),
            steps=(self.labels, "f8"),
            labels=(2 * self.labels, real),
            parts=(self.blocks, SUMS),
            totals=(len(TOTALS.members), "f8"),
        )

    def bytes(self, real_bytes: int) -> int:
        return self.buffers(real_bytes).nbytes
