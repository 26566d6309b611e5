"""How the CPU cuts a grid into SIMD tiles, and the sizes of its buffers."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from liftcore.core.grid_inputs import long_axes
from liftcore.core.memory import BufferList
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Device, Hardware, Kernels
from liftcore.solvers.lifting.messages import number_types

# Beyond this much padding, one pixel at a time is about as fast, and far smaller.
MOST_PADDING = 4.0


def _padded(lengths: Sequence[int]) -> tuple[int, int, int]:
    x, y, z = (*lengths, 1, 1)[:3]
    return x, y, z


def _band_padding(lengths: Sequence[int], lanes: int) -> float:
    x, y, _ = _padded(lengths)
    return math.ceil(y / lanes) * lanes / y * (x + lanes + 2) / x


@functools.lru_cache
def band_order(shape: tuple[int, ...], lanes: int) -> tuple[int, ...]:
    """Return the axes in memory order, unless that pads the bands much more than another."""
    natural = tuple(long_axes(shape))

    def padding(order: tuple[int, ...]) -> float:
        return _band_padding([shape[axis] for axis in order], lanes)

    best = min(itertools.permutations(natural), key=padding)
    return natural if padding(natural) < 1.25 * padding(best) else best


def kernels_for(cpu: Device, lanes: int) -> Kernels:
    """Only the portable build has tiles of one pixel."""
    return (Cpu(cpu.threads, "portable") if lanes == 1 else cpu).kernels("lifting/messages")


class BandLayout(NamedTuple):
    """See Bands and Messages in messages.hpp."""

    lanes: int
    lengths: Sequence[int]
    labels: int
    tabulated: bool

    @classmethod
    def of(cls, cpu: Hardware, lengths: Sequence[int], labels: int, tabulated: bool) -> BandLayout:
        thin = len(lengths) == 1 or _band_padding(lengths, cpu.lanes) > MOST_PADDING
        return cls(1 if thin else cpu.lanes, lengths, labels, tabulated)

    def buffers(self, entry_bytes: int) -> BufferList:
        entry, value, _ = number_types(entry_bytes, self.tabulated)
        (x, y, z), axes = _padded(self.lengths), len(self.lengths)
        bands, levels = math.ceil(y / self.lanes), self.labels - (not self.tabulated)
        plane = bands * (x + self.lanes + 2) * self.lanes
        messages = [((z + (axis == 2)) * plane * levels, entry) for axis in range(axes)]
        return BufferList(
            current=messages,
            previous=messages,
            cost=(z * plane * self.labels, value),
            capacity=(z * plane * 2 * axes, value),
            handover=(z * bands * x * levels * (bands > 1), value),
        )


class LevelSetLayout(NamedTuple):
    """See LevelSets in level_set_tiles.hpp."""

    lanes: int
    tiles: int
    cells: int
    carried: int  # the threads' extrapolated duals

    @classmethod
    def of(cls, cpu: Hardware, lengths: Sequence[int], labels: int) -> LevelSetLayout:
        x, y, z = _padded(lengths)
        lanes = 1 if cpu.lanes > MOST_PADDING * x else cpu.lanes
        per_row, fields = math.ceil(x / lanes), 2 + len(lengths)
        tiles = per_row * y * z
        carried = cpu.threads * per_row * (1 + y if z > 1 else 2) * labels * lanes
        return cls(lanes, tiles, tiles * (labels + 1) * fields * lanes, carried)

    def buffers(self, real_bytes: int) -> BufferList:
        return BufferList(cells=[(self.cells, f"f{real_bytes}")], windows=[(2 * self.tiles, "i4")])

    def bytes(self, real_bytes: int) -> int:
        """Return those of the buffers, and of the scratch that the kernels allocate."""
        return self.buffers(real_bytes).nbytes + self.carried * real_bytes + 8 * self.tiles
