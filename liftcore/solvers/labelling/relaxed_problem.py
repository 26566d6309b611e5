"""A convex relaxation in working units, and its layout: see csrc/labelling/relaxation_math.hpp."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from liftcore.core import rounding
from liftcore.core.grid_inputs import long_axes
from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import written_by
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cpu import aligned_zeros
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.shared_grid import Axis

# Weaker edges, in working units, are left out: float32 could round them up.
LEAST_EDGE_WEIGHT = 1e-30

# A GPU's block takes a patch of this many rows: see relaxation_passes.cuh.
PATCH_ROWS = 4


class Model(NamedTuple):
    """One kind of relaxation."""

    unit: str  # of its kernels
    fixed_slots: int
    slots_per_level: int  # beside the spatial duals
    first_settled: int  # the slot in which the first level's feasible column is left

    def slots(self, levels: int, axes: int) -> int:
        """Return the numbers that a pixel keeps."""
        return self.fixed_slots + levels * (self.slots_per_level + axes)


@written_by("labelling/relaxation_math.hpp")
class RelaxationSums(NamedTuple):
    relaxed: float
    bound: float
    dual_slack: float
    size: float
    carried: float


@dataclass(frozen=True, eq=False)
class RelaxedProblem:
    model: Model
    problem: LabelProblem
    ends: NDArray[np.float64]
    edge_weight: Callable[
        [Axis], NDArray[np.float64]
    ]  # in working units; shaped like the axis's weight
    unit: float
    ceiling: float
    slope_unit: float = 1.0
    # Builds the Model's own constants for (device, layout, real_bytes). The kernels get the first
    # buffer, which may point into the others.
    tables: Callable[[Device, TileLayout, int], list[Buffer]] | None = None

    @property
    def steps(self) -> NDArray[np.float64]:
        widths = np.diff(self.ends)
        return widths / float(widths.max())

    def layout(self, lanes: int) -> TileLayout:
        return TileLayout.of(self.model, self.problem.lengths, len(self.ends) - 1, lanes)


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


def untiled(problem: LabelProblem, tiles: NDArray[Any]) -> NDArray[Any]:
    """Turn an array (row, tile, number, lane) into one of (pixel, number)."""
    x, y, z = (*problem.lengths, 1, 1)[:3]
    flat = np.empty((problem.pixels, tiles.shape[2]), tiles.dtype)
    rows = np.moveaxis(tiles, -1, 2).reshape(z, y, tiles.shape[1] * tiles.shape[3], flat.shape[1])
    if flat.size:
        as_rows(problem, flat)[...] = rows[:, :, :x]
    return flat


class TileLayout(NamedTuple):
    lanes: int
    axes: int  # a chain counts as a grid of one row
    width: int
    rows: int
    levels: int
    slots: int

    @classmethod
    def of(cls, model: Model, lengths: Sequence[int], levels: int, lanes: int) -> TileLayout:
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

    @property
    def blocks(self) -> int:
        return self.tiles * math.ceil(self.rows / PATCH_ROWS)

    def buffers(self, real_bytes: int, uniform: bool) -> BufferList:
        """Return those of Iterates, without the Model's tables. `uniform` is LabelProblem's."""
        # A grid of 2 by 2 rows has one row of each kind.
        edge_weights = ((4 if uniform else self.rows) * self.tiles + 1) * self.axes * self.lanes
        return BufferList(
            data=(math.prod(self.shape), f"f{real_bytes}"),
            edge_weight=(edge_weights, f"f{real_bytes}"),
            steps=(self.levels, "f8"),
            ends=(self.levels + 1, "f8"),
            parts=((self.blocks, len(RelaxationSums._fields)), "f8"),
            total=(len(RelaxationSums._fields), "f8"),
        )


def edge_weights_along(
    source: RelaxedProblem, index: int, shape: tuple[int, ...], dtype: Any
) -> NDArray[Any]:
    """Return them on rows of `shape` (z, y, x), rounded down, and 0 where there is no edge."""
    problem = source.problem
    weight = rounding.shrunk(source.edge_weight(problem.axes[index]), 2, dtype)
    edge_weight = np.zeros(shape, dtype)
    edge_weight[...] = as_rows(problem, weight)[..., 0] if np.ndim(weight) else weight
    edge_weight[edge_weight < LEAST_EDGE_WEIGHT] = 0
    along = np.moveaxis(edge_weight, 2 - index, 0)
    along[-1] = 0
    if problem.mask is not None:
        inside = np.moveaxis(as_rows(problem, problem.mask)[..., 0], 2 - index, 0)
        along[:-1] *= inside[:-1] & inside[1:]
    return edge_weight


def tiled_edge_weights(
    source: RelaxedProblem, layout: TileLayout, dtype: DTypeLike
) -> NDArray[Any]:
    """Return Iterates.edge_weight."""
    problem = source.problem
    x, y, z = (*problem.lengths, 1, 1)[:3]
    shape = (2, 2, x) if problem.uniform else (z, y, x)
    tile = layout.axes * layout.lanes
    table = aligned_zeros((shape[0] * shape[1] * layout.tiles + 1) * tile, dtype)
    tiled = table[tile:].reshape(*shape[:2], layout.tiles, layout.axes, layout.lanes)
    for index in range(len(problem.axes)):
        edge_weight = edge_weights_along(source, index, shape, table.dtype)
        padded = np.pad(edge_weight, [(0, 0), (0, 0), (0, -x % layout.lanes)])
        tiled[..., index, :] = padded.reshape(*shape[:2], layout.tiles, layout.lanes)
    if problem.slab is not None:
        # The halo's last row must step as if its next row were there.
        problem.slab.refreshed(tiled.reshape(problem.slab.wide_rows, -1))
    return table
