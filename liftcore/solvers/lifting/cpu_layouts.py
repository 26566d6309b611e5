"""How the CPU cuts a grid into SIMD tiles, and the sizes of its buffers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from liftcore.core.grid_inputs import long_axes
from liftcore.runtime.device import Hardware

# Beyond this much padding, one pixel at a time is about as fast, and far smaller.
MOST_PADDING = 4.0


def _padded(lengths: Sequence[int]) -> tuple[int, int, int]:
    x, y, z = (*lengths, 1, 1)[:3]
    return x, y, z


def _band_padding(lengths: Sequence[int], lanes: int) -> float:
    x, y, _ = _padded(lengths)
    return math.ceil(y / lanes) * lanes / y * (x + lanes + 2) / x


class MessageLayout(NamedTuple):
    """Element counts of the buffers in Messages."""

    lanes: int
    cost: int
    capacity: int
    entries: tuple[int, ...]
    handover: int

    @classmethod
    def of(
        cls, lengths: Sequence[int], labels: int, lanes: int, tabulated: bool = False
    ) -> MessageLayout:
        levels = labels if tabulated else labels - 1
        if len(lengths) == 1 or _band_padding(lengths, lanes) > MOST_PADDING:
            lanes = 1
        x, y, z = _padded(lengths)
        bands = math.ceil(y / lanes)
        plane = bands * (x + lanes + 2) * lanes
        entries = [z * plane, z * plane, (z + 1) * plane][: len(lengths)]
        return cls(
            lanes=lanes,
            cost=z * plane * labels,
            capacity=z * plane * 2 * len(lengths),
            entries=tuple(count * levels for count in entries),
            handover=z * bands * x * levels if bands > 1 else 0,
        )

    def bytes(self, entry_bytes: int) -> int:
        values = self.cost + self.capacity + self.handover
        return values * max(entry_bytes, 4) + 2 * sum(self.entries) * entry_bytes


class LevelSetLayout(NamedTuple):
    """Element counts of the buffers in LevelSets."""

    lanes: int
    tiles: int
    cells: int
    carried: int  # each thread's extrapolated duals

    @classmethod
    def of(cls, lengths: Sequence[int], labels: int, lanes: int) -> LevelSetLayout:
        x, y, z = _padded(lengths)
        if lanes > MOST_PADDING * x:
            lanes = 1
        per_row, fields = math.ceil(x / lanes), 2 + len(lengths)
        tiles = per_row * y * z
        carried = per_row * (1 + y if z > 1 else 2) * labels * lanes
        return cls(lanes, tiles, tiles * (labels + 1) * fields * lanes, carried)

    def bytes(self, real_bytes: int, threads: int) -> int:
        return (self.cells + threads * self.carried) * real_bytes + 16 * self.tiles


class CpuFootprint:
    """How the CPU would lay out a problem, known before anything is allocated."""

    def __init__(self, hardware: Hardware) -> None:
        self._lanes, self._threads = hardware.lanes, hardware.threads

    def axis_order(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the axes that act as x, y and z: memory order, unless that pads much more.

        Axes of length one have no differences, and are left out.
        """
        natural = tuple(long_axes(shape))

        def padding(order: tuple[int, ...]) -> float:
            return _band_padding([shape[axis] for axis in order], self._lanes)

        best = min(itertools.permutations(natural), key=padding)
        return natural if padding(natural) < 1.25 * padding(best) else best

    def message_bytes(
        self, lengths: Sequence[int], labels: int, entry_bytes: int, tabulated: bool = False
    ) -> int:
        return MessageLayout.of(lengths, labels, self._lanes, tabulated).bytes(entry_bytes)

    def kept_message_bytes(self, lengths: Sequence[int], labels: int) -> int:
        """Return what `keep_only_current` leaves of 16-bit messages."""
        return 2 * sum(MessageLayout.of(lengths, labels, self._lanes).entries)

    def level_set_bytes(self, lengths: Sequence[int], labels: int, real_bytes: int) -> int:
        return LevelSetLayout.of(lengths, labels, self._lanes).bytes(real_bytes, self._threads)
