"""What all labelling problems have: a grid, a term on it, and the ranks that share the grid."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.pair_term import PairTerm, Penalty

T = TypeVar("T")
AnyGrid = TypeVar("AnyGrid", bound="SharedGrid")

OwnRows = struct_type("common/own_rows.hpp", "OwnRows")


class Axis(NamedTuple):
    length: int
    stride: int  # in pixels
    spacing: float
    weight: NDArray[np.float64]  # or the Lipschitz bound; 0-d, or one value per pixel

    @property
    def largest_weight(self) -> float:
        return float(self.weight.max() if self.weight.ndim else self.weight)


class Zone(enum.IntEnum):
    EVERYWHERE = 0
    INTERIOR = 1
    RIM = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedGrid:
    """Whatever steers a solve must be the same on all ranks, and so comes from the whole grid.

    `axes` are x, y and z, in the back end's order. With a slab, the last is the one that is split.
    """

    axes: tuple[Axis, ...]
    mask: NDArray[np.bool_] | None
    slab: Slab | None
    term: PairTerm
    isotropic: bool
    thresholds: bool = False  # whether the answer is the thresholded relaxed one, and not the best

    @property
    def penalty(self) -> Penalty:
        return self.term.penalty

    @property
    def separable(self) -> bool:
        """Whether the regulariser is a sum over edges and channels."""
        return not self.isotropic

    @property
    def is_chain(self) -> bool:
        return len(self.axes) == 1

    @property
    def sweep_cells(self) -> int:
        """The work of an iteration, in cells of a grid."""
        return self.whole_pixels * sum(self.counts)

    @property
    def ceiling(self) -> float:
        """An energy this high stands for an infinite one."""
        return math.inf

    def term_quantum(self) -> tuple[float, bool] | None:
        """Return the terms' quantum and whether they are exact, unless `term` tells both."""
        return None

    def in_own_order(self, given: NDArray[Any]) -> NDArray[Any]:
        """Put a number for each pixel into the order of the labellings."""
        return given

    @property
    def counts(self) -> list[int]:
        """The number of labels in each channel."""
        raise NotImplementedError

    def largest_term(self) -> float:
        """Return a limit on one pixel's terms, and on the squares that go into them."""
        raise NotImplementedError

    def floor(self, least: NDArray[np.float64]) -> tuple[float, float]:
        """Return the sum of the least costs and terms, and the most that rounding has added."""
        least = self.owned(least)
        with np.errstate(over="ignore"):
            floor = float(least.sum())
            size = floor if least.flat[least.argmin()] >= 0 else float(np.abs(least).sum())
        if not size + self.largest_term() * least.size < 1e300:
            raise ValueError(
                "cost, weight or labels are so large that the energy overflows float64"
            )
        error = rounding.error(size, min(self.whole_pixels, 64))  # NumPy adds in pairs
        if self.term.offset:
            weights = (self.owned(self.edges_along(a) * a.weight.ravel()) for a in self.axes)
            edges = self.term.offset * sum(float(each.sum()) for each in weights)
            floor, error = floor + edges, error + rounding.error(abs(edges), 128)
        return self.over_ranks(math.fsum, floor), self.over_ranks(math.fsum, error)

    def within_limit(self: AnyGrid, least_step: float) -> AnyGrid:
        """Return the same problem, with spacings at which the least step is within the limit.

        Such a step costs the limit either way, and working units follow the cost of a step.
        """
        least = least_step / max(self.term.limit, 1e-200)
        if all(axis.spacing >= least for axis in self.axes):
            return self
        axes = tuple(axis._replace(spacing=max(axis.spacing, least)) for axis in self.axes)
        return replace(self, axes=axes)

    @functools.cached_property
    def lengths(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @functools.cached_property
    def pixels(self) -> int:
        return math.prod(self.lengths)

    @property
    def whole_lengths(self) -> tuple[int, ...]:
        return self.lengths if self.slab is None else (*self.lengths[:-1], sum(self.slab.counts))

    @functools.cached_property
    def whole_pixels(self) -> int:
        return math.prod(self.whole_lengths)

    def over_ranks(self, join: Callable[[Sequence[T]], T], own: T) -> T:
        return own if self.slab is None else join(self.gathered(own))

    def gathered(self, own: T) -> list[T]:
        return [own] if self.slab is None else self.slab.ranks.gather(own)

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
