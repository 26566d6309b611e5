"""The twin of csrc/common/own_rows.hpp, and what a problem knows of the ranks that share it."""

from __future__ import annotations

import ctypes
import enum
import math
from collections.abc import Callable, Sequence
from ctypes import c_int, c_int64
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import NDArray

if TYPE_CHECKING:
    from liftcore.runtime.mpi.slabs import Slab
    from liftcore.solvers.labelling.problem import Axis

T = TypeVar("T")


class Zone(enum.IntEnum):
    EVERYWHERE = 0
    INTERIOR = 1
    RIM = 2


class OwnRows(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("before", "after", "lag", "origin")),
        *((name, c_int) for name in ("zone", "pair")),
    )


class Shared:
    """Whatever steers a solve must be the same on all ranks, and so comes from the whole grid.

    With a slab, the last of the axes is the one that is split.
    """

    axes: tuple[Axis, ...]
    slab: Slab | None

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def pixels(self) -> int:
        return math.prod(self.lengths)

    @property
    def whole_lengths(self) -> tuple[int, ...]:
        return self.lengths if self.slab is None else (*self.lengths[:-1], sum(self.slab.counts))

    @property
    def whole_pixels(self) -> int:
        return math.prod(self.whole_lengths)

    def over_ranks(self, join: Callable[[Sequence[T]], T], own: T) -> T:
        return own if self.slab is None else join(self.slab.ranks.gather(own))

    def owned(self, array: NDArray[Any]) -> NDArray[Any]:
        """Leave out the halo of an array that starts with the pixels, flat or not."""
        if self.slab is None:
            return array
        size = len(array) // self.slab.wide_rows
        return array[self.slab.own.start * size : self.slab.own.stop * size]

    def own_rows(self, zone: Zone = Zone.EVERYWHERE) -> OwnRows:
        if (slab := self.slab) is None:
            return OwnRows()
        lag, after = math.prod(self.lengths[1:-1]), slab.wide_rows - slab.own.stop
        return OwnRows(slab.own.start * lag, after * lag, lag, slab.start - slab.own.start, zone)
