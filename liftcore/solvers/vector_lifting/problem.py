"""A labelling problem with several channels, in the form in which kernels take it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.regularizers import COUPLINGS
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.shared_grid import SharedGrid

Labels = NDArray[np.int32]  # (pixel, channel)
Place = Callable[[NDArray[Any]], Buffer]  # puts an array into the memory that kernels read

Matches = struct_type("vector_lifting/match_math.hpp", "Matches")
VectorProblem = struct_type("vector_lifting/problem.hpp", "VectorProblem")
VectorEnergy = struct_type("vector_lifting/problem.hpp", "VectorEnergy")


# The position is the TableType. Matches come after them.
TABLE_TYPES = tuple(map(np.dtype, ("u1", "u2", "f4", "f8")))

PADDING = 32


class MatchCost(NamedTuple):
    """A joint cost that kernels compute as they need it: see csrc/vector_lifting/match_math.hpp."""

    first: NDArray[np.uint8]  # (feature, y, x)
    second: NDArray[np.uint8]
    search_radius: tuple[int, int]  # along y and x
    most_each: int
    out_of_view: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.first.shape[1:], *(2 * radius + 1 for radius in self.search_radius))

    @property
    def nbytes(self) -> int:
        return 2 * self.first.nbytes

    def struct(self, placed: Place) -> Struct:
        return Matches(
            first=placed(self.first),
            second=placed(np.pad(self.second.ravel(), (0, 64))),
            height=self.first.shape[1],
            width=self.first.shape[2],
            radius_y=self.search_radius[0],
            radius_x=self.search_radius[1],
            most_each=self.most_each,
            out_of_view=self.out_of_view,
        )


def tabulate(cost: MatchCost, pixels: range, threads: int) -> NDArray[np.uint8]:
    """Return the costs (pixel, cell) of some pixels."""
    cpu, cells = Cpu(threads), cost.shape[2] * cost.shape[3]
    table = cpu.zeros((len(pixels), cells), np.uint8)
    kernels = cpu.kernels("vector_lifting/vector")
    kernels.launch("tabulate_matches", cost.struct(cpu.upload), pixels.start, len(pixels), table)
    return table


class WorkingUnits(NamedTuple):
    """See VectorProblem and VectorState in csrc/vector_lifting/problem.hpp."""

    unit: float
    dual_share: float  # an estimate of how much of their limits the duals need
    ceiling: float
    step: float  # the widest one between two labels
    edge_weight: NDArray[np.float32]  # (axis, pixel)
    softness: NDArray[np.float32]
    radius: float
    softening: float
    farthest: tuple[float, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelProblem(SharedGrid):
    """Checked, C-contiguous arrays. `axes` is in memory order, without those of length one."""

    cost: NDArray[Any] | MatchCost  # (pixel, cell)
    joint: bool
    least: NDArray[np.float64]  # for each pixel, and unless `joint` for each channel
    values: Sequence[NDArray[np.float64]]
    coupling: str

    @property
    def counts(self) -> list[int]:
        return [len(values) for values in self.values]

    @property
    def level_sets(self) -> bool:
        total_variation = self.penalty is Penalty.TOTAL_VARIATION
        return self.isotropic and total_variation and self.coupling != "spectral"

    @property
    def directions(self) -> int:
        return 1 if self.level_sets else len(self.axes)

    @property
    def separable(self) -> bool:
        """Whether the regulariser is a sum over edges and channels."""
        return self.coupling == "l1" and not self.isotropic

    @property
    def relaxes(self) -> bool:
        """Messages solve separate channels, but not across the seams between ranks. The
        relaxation is for convex terms alone."""
        return self.term.convex and (self.joint or not self.separable or self.slab is not None)

    @property
    def capped(self) -> bool:
        """Whether the regulariser grows no faster than linearly."""
        return self.penalty in (Penalty.TOTAL_VARIATION, Penalty.HUBER)

    def largest_term(self) -> float:
        span = sum(float(values[-1]) - float(values[0]) for values in self.values)
        slope = 3 * span / min(axis.spacing for axis in self.axes)
        weight = max(float(axis.weight.max()) for axis in self.axes)
        if self.penalty is Penalty.LIPSCHITZ:
            return slope * slope
        return slope * slope + weight * slope * (1 if self.capped else slope)

    def struct(self, placed: Place, units: WorkingUnits | None) -> Struct:
        counts, cost = self.counts, self.cost
        padded_first = np.cumsum([0, *(n + -n % PADDING for n in counts)], dtype=np.int32)
        struct = VectorProblem(
            axes=len(self.axes),
            channels=len(counts),
            joint=self.joint,
            isotropic=self.isotropic,
            level_sets=self.level_sets,
            penalty=self.penalty,
            coupling=COUPLINGS.index(self.coupling),
            shape=(*(axis.length for axis in self.axes), 1, 1)[:3],
            stride=(*(axis.stride for axis in self.axes), 0, 0)[:3],
            pixels=self.pixels,
            line=sum(counts),
            padded_line=padded_first[-1],
            widest=np.diff(padded_first).max(),
            rows=math.prod(counts[:-1]) if self.joint else 0,
            cells=math.prod(counts) if self.joint else sum(counts),
            first=placed(np.cumsum([0, *counts], dtype=np.int32)),
            least=placed(self.least),
            mask=None if self.mask is None else placed(self.mask),
            own=self.own_rows(),
        )
        if isinstance(cost, MatchCost):
            struct.table_type, struct.matches = len(TABLE_TYPES), cost.struct(placed)
        else:
            struct.table_type, struct.cost = TABLE_TYPES.index(cost.dtype), placed(cost)
        if units is not None:
            struct.padded_first = placed(padded_first)
            if self.joint:
                rows = np.indices(counts[:-1], np.int32).reshape(len(counts) - 1, -1).T
                struct.row_labels = placed(np.ascontiguousarray(rows + padded_first[:-2]))
            self._add_units(struct, placed, units)
        return struct

    def _add_units(self, struct: Struct, placed: Place, units: WorkingUnits) -> None:
        lines = [np.pad(v - v[0], (0, -len(v) % PADDING), "edge") / units.step for v in self.values]
        steps = [np.diff(line, prepend=0) for line in lines]
        for name, parts in ("positions", lines), ("steps", steps):
            for prefix, dtype in ("exact_", np.dtype("f8")), ("", np.dtype("f4")):
                table = np.pad(np.concatenate(parts), PADDING).astype(dtype)
                setattr(struct, prefix + name, placed(table)[PADDING:])
        struct.edge_weight, struct.softness = (
            placed(units.edge_weight),
            placed(units.softness),
        )
        struct.farthest = units.farthest
        struct.inverse_unit, struct.ceiling = 1 / units.unit, units.ceiling

    def energy_struct(self, placed: Place) -> Struct:
        return VectorEnergy(
            problem=self.struct(placed, None),
            values=placed(np.concatenate(self.values)),
            weight=[placed(axis.weight) for axis in self.axes],
            weight_stride=[axis.weight.ndim > 0 for axis in self.axes],
            inverse_spacing=[1 / axis.spacing for axis in self.axes],
            epsilon=self.term.epsilon,
            limit=self.term.limit,
        )
