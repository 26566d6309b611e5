"""What a problem knows of the ranks that share its grid: see csrc/common/own_rows.hpp."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.mpi.slabs import Slab

T = TypeVar("T")

OwnRows = struct_type("common/own_rows.hpp", "OwnRows")


class Axis(NamedTuple):
    length: int
    stride: int  # in pixels
    spacing: float
    weight: NDArray[np.float64]  # or the Lipschitz bound; 0-d, or one value per pixel


class Zone(enum.IntEnum):
    EVERYWHERE = 0
    INTERIOR = 1
    RIM = 2


class SharedGrid:
    """Whatever steers a solve must be the same on all ranks, and so comes from the whole grid.

    With a slab, the last of the axes is the one that is split.
    """

    axes: tuple[Axis, ...]
    mask: NDArray[np.bool_] | None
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

    def on_own_grid(self, own: NDArray[Any], grid: Sequence[int]) -> NDArray[Any]:
        """Shape an array (own pixel, number) like the grid, and put NaN outside the mask."""
        shaped = own.reshape(-1, *grid[1:], own.shape[-1])
        if self.mask is not None:
            shaped[~self.owned(self.mask)] = np.nan
        return shaped

    def edges_along(self, axis: Axis) -> NDArray[np.bool_]:
        """Tell for each pixel whether it has an edge to the next one along `axis`."""
        edges = np.zeros(self.pixels, bool).reshape(-1, axis.length, axis.stride)
        inside = np.ones_like(edges) if self.mask is None else self.mask.reshape(edges.shape)
        edges[:, :-1] = inside[:, :-1] & inside[:, 1:]
        return edges.ravel()

    def own_rows(self) -> Struct:
        if (slab := self.slab) is None:
            return OwnRows()
        lag, after = math.prod(self.lengths[1:-1]), slab.wide_rows - slab.own.stop
        origin = slab.start - slab.own.start
        return OwnRows(before=slab.own.start * lag, after=after * lag, lag=lag, origin=origin)
