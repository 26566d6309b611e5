"""A first-order relaxation as solvers hand it to a back end: see csrc/labelling/relaxation_math.hpp."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.problem import Axis, LabelProblem, long_axes

# Weaker edges, in working units, are left out: float32 could round them up.
WEAKEST_REACH = 1e-30


class Model(enum.IntEnum):
    CONVEX = 0
    LAYERED_FLOW = 1
    TWO_LABEL_FLOW = 2
    SAMPLED_SUBLABELS = 3
    QUADRATIC_SUBLABELS = 4

    def slots(self, levels: int, axes: int) -> int:
        """Return the numbers that a pixel keeps."""
        fixed, per_level = ((4, 4), (2, 4), (0, 3), (0, 6), (0, 9))[self]
        return fixed + levels * (per_level + axes)


class CostKind(enum.IntEnum):
    """Where the cost of a continuous value comes from: see csrc/sublabel/value_energy.hpp."""

    SAMPLES = 0
    PIECES = 1
    ENVELOPES = 2


class Samples(NamedTuple):
    """A cost that is to be turned into convex hulls."""

    # Yields whole rows in the back end's order, as (rows, x, sample), less each pixel's least cost.
    strips: Callable[[], Iterator[NDArray[np.float64]]]
    ends: NDArray[np.int64]  # the samples that bound the intervals


class CellSums(NamedTuple):
    relaxed: float
    bound: float
    dual_slack: float
    size: float
    carried: float


@dataclass(frozen=True, eq=False)
class CellProblem:
    model: Model
    problem: LabelProblem
    ends: NDArray[np.float64]
    reach: Callable[[Axis], NDArray[np.float64]]  # in working units; shaped like the axis's weight
    unit: float
    ceiling: float
    slope_unit: float = 1.0
    samples: Samples | None = None

    @property
    def steps(self) -> NDArray[np.float64]:
        widths = np.diff(self.ends)
        return widths / float(widths.max())

    def layout(self, lanes: int) -> CellLayout:
        return CellLayout.of(self.model, self.problem.lengths, len(self.ends) - 1, lanes)


def row_order(shape: Sequence[int], lanes: int) -> tuple[int, ...]:
    """Return memory order, unless its rows are too short for the lanes and another axis is longer.

    Axes of length one have no differences, and are left out.
    """
    order = long_axes(shape)
    if shape[order[0]] < lanes:
        order.sort(key=lambda axis: -shape[axis])
    return tuple(order)


def as_rows(problem: LabelProblem, array: NDArray[Any]) -> NDArray[Any]:
    """View a C-contiguous array with some numbers for each pixel as (z, y, x, number)."""
    flat = array.reshape(problem.pixels, -1)
    axes = [(axis.length, axis.stride * flat.strides[0]) for axis in problem.axes]
    shape, strides = zip(*[*axes, (1, 0), (1, 0)][2::-1], strict=True)
    return np.lib.stride_tricks.as_strided(flat, (*shape, flat.shape[1]), (*strides, flat.itemsize))


class CellLayout(NamedTuple):
    lanes: int
    axes: int  # a chain counts as a grid of one row
    width: int
    rows: int
    levels: int
    slots: int

    @classmethod
    def of(cls, model: Model, lengths: Sequence[int], levels: int, lanes: int) -> CellLayout:
        axes = max(len(lengths), 2)
        return cls(
            lanes, axes, lengths[0], math.prod(lengths[1:]), levels, model.slots(levels, axes)
        )

    @property
    def tiles(self) -> int:
        """In one row."""
        return math.ceil(self.width / self.lanes)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.rows, self.tiles, self.slots, self.lanes

    def bytes(self, real_bytes: int, uniform: bool) -> int:
        """Without hulls. `uniform` is LabelProblem's."""
        reach = ((4 if uniform else self.rows) * self.tiles + 1) * self.axes * self.lanes
        sums = 40 * math.ceil(self.rows / 4) * self.tiles
        return (math.prod(self.shape) + reach) * real_bytes + sums + 32 * self.levels + 256


def edge_reach(cells: CellProblem, index: int, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Return one axis's reach on rows of `shape` (z, y, x), rounded down, and 0 for no edge."""
    problem = cells.problem
    weight = cells.reach(problem.axes[index]) * (1 - 2 * float(np.finfo(dtype).eps))
    reach = np.zeros(shape, dtype)
    reach[...] = as_rows(problem, weight)[..., 0] if np.ndim(weight) else weight
    reach[reach < WEAKEST_REACH] = 0
    along = np.moveaxis(reach, 2 - index, 0)
    along[-1] = 0
    if problem.mask is not None:
        inside = np.moveaxis(as_rows(problem, problem.mask)[..., 0], 2 - index, 0)
        along[:-1] *= inside[:-1] & inside[1:]
    return reach


def fill_reach(
    cells: CellProblem, layout: CellLayout, zeros: Callable[[int], NDArray[Any]]
) -> NDArray[Any]:
    """Return Cells.reach, in an array from `zeros`."""
    problem = cells.problem
    x, y, z = (*problem.lengths, 1, 1)[:3]
    # A grid of 2 by 2 rows has one row of each kind.
    shape = (2, 2, x) if problem.uniform else (z, y, x)
    tile = layout.axes * layout.lanes
    table = zeros((shape[0] * shape[1] * layout.tiles + 1) * tile)
    tiled = table[tile:].reshape(*shape[:2], layout.tiles, layout.axes, layout.lanes)
    for index in range(len(problem.axes)):
        reach = edge_reach(cells, index, shape, table.dtype)
        padded = np.pad(reach, [(0, 0), (0, 0), (0, -x % layout.lanes)])
        tiled[..., index, :] = padded.reshape(*shape[:2], layout.tiles, layout.lanes)
    if problem.slab is not None:
        # The halo's last row must step as if its next row were there.
        problem.slab.refreshed(tiled.reshape(problem.slab.wide_rows, -1))
    return table
