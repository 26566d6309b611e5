"""How a GPU lays a grid out, and the sizes of its buffers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from liftcore.runtime.cuda.device import WARP
from liftcore.solvers.labelling.relaxed_problem import row_order

MOST_SHARED_BYTES = 48 * 1024

WIDEST_SEARCH = 256  # as in table_message_math.hpp

# A longer period needs fewer iterations, but leaves fewer threads to each launch.
SHORTEST_PERIOD, LONGEST_PERIOD = 16, 64
THREADS_PER_LAUNCH = 12_000

# See level_set_sites.cuh. Each thread has a stack, so their number is kept to what a GPU can hold.
LEVEL_SET_LANES, PATCH_ROWS = 8, 4
MOST_LEVEL_SET_BLOCKS = 1024


def _table_bytes(labels: int) -> int:
    """Label values, steps and totals."""
    return 32 * labels + 256


def stripe_period(lengths: Sequence[int]) -> int:
    """It depends on the grid alone, so that every GPU gives the same answer."""
    wanted = min(max(math.prod(lengths) // THREADS_PER_LAUNCH, SHORTEST_PERIOD), LONGEST_PERIOD)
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

    @classmethod
    def of(cls, lengths: Sequence[int], labels: int, tabulated: bool = False) -> StripeLayout:
        period = stripe_period(lengths)
        per_row = math.ceil(lengths[0] / period)
        per_colour = math.ceil(per_row * math.prod(lengths[1:]) / WARP) * WARP
        return cls(len(lengths), labels, period, per_row, per_colour, tabulated)

    @property
    def columns(self) -> int:
        return self.period * self.per_colour + WARP

    @property
    def entries(self) -> int:
        """Elements in one axis's array."""
        return self.columns * (self.labels if self.tabulated else self.labels - 1)

    def _scratch(self, edges: int) -> int:
        """Elements for one pixel's envelopes: see also table_scratch()."""
        if self.tabulated:
            return self.labels * (1 + (self.labels > WIDEST_SEARCH)) + 9 * math.ceil(
                self.labels / 8
            )
        return edges * (self.labels - 1)

    def shared_bytes(self, edges: int, value_bytes: int) -> int:
        """Return the bytes of a block's envelopes, or 0 if shared memory cannot hold them."""
        size = WARP * self._scratch(edges) * value_bytes
        return size if size <= MOST_SHARED_BYTES else 0

    def spare_values(self, value_bytes: int) -> int:
        """Return the room that envelopes need in global memory."""
        edges = 2 * self.axes
        fits = self.shared_bytes(edges, value_bytes)
        return 0 if fits else self.per_colour * self._scratch(edges)

    def bytes(self, entry_bytes: int) -> int:
        value_bytes = max(entry_bytes, 4)
        values = self.columns * (self.labels + self.axes) + self.spare_values(value_bytes)
        entries = 2 * self.axes * self.entries * entry_bytes
        return values * value_bytes + entries + self.per_colour // 4 + _table_bytes(self.labels)


class PatchLayout(NamedTuple):
    """See level_set_sites.cuh."""

    labels: int
    tiles: int
    cells: int
    blocks: int
    stacks: int  # two numbers for each label and thread

    @classmethod
    def of(cls, lengths: Sequence[int], labels: int) -> PatchLayout:
        rows = math.prod(lengths[1:])
        tiles = math.ceil(lengths[0] / LEVEL_SET_LANES) * rows
        cells = tiles * (labels + 1) * (2 + len(lengths)) * LEVEL_SET_LANES
        patches = math.ceil(lengths[0] / WARP) * math.ceil(rows / PATCH_ROWS)
        blocks = min(patches, MOST_LEVEL_SET_BLOCKS)
        return cls(labels, tiles, cells, blocks, 2 * labels * blocks * WARP * PATCH_ROWS)

    def bytes(self, real_bytes: int) -> int:
        sums = 56 * self.blocks + _table_bytes(self.labels)
        return (2 * self.cells + self.stacks) * real_bytes + 16 * self.tiles + sums


class CudaFootprint:
    """Like CpuFootprint, for a GPU."""

    def axis_order(self, shape: Sequence[int]) -> tuple[int, ...]:
        return row_order(shape, WARP)

    def message_bytes(
        self, lengths: Sequence[int], labels: int, entry_bytes: int, tabulated: bool = False
    ) -> int:
        return StripeLayout.of(lengths, labels, tabulated).bytes(entry_bytes)

    def kept_message_bytes(self, lengths: Sequence[int], labels: int) -> int:
        return 2 * len(lengths) * StripeLayout.of(lengths, labels).entries

    def level_set_bytes(self, lengths: Sequence[int], labels: int, real_bytes: int) -> int:
        return PatchLayout.of(lengths, labels).bytes(real_bytes)
