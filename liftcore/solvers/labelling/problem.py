"""The labelling problem, in the form in which kernels take it: see csrc/labelling/problem.hpp."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.shared_grid import SharedGrid

Problem = struct_type("labelling/problem.hpp", "Problem")

# The position is the CostType.
COST_TYPES = [np.dtype(name) for name in ("float32", "float64", "uint16", "uint8")]

# In the memory where the incumbent is: a label index for each pixel, and that or a float64 value.
Labelling = Any
Answer = Any


def step_range(values: NDArray[np.float64]) -> tuple[float, float]:
    """Return the least and the largest difference between neighbouring labels."""
    steps = (values[1:] - values[:-1]).tolist()
    return min(steps, default=0.0), max(steps, default=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelProblem(SharedGrid):
    """A problem with one channel, in checked and C-contiguous arrays."""

    cost: Any  # of one of COST_TYPES, in the back end's memory; empty with strips
    least: NDArray[np.float64] | None  # None if the kernels find it anew each time
    values: NDArray[np.float64]
    whole_costs: bool = False  # as far as a sample shows: it steers a solve, and proves nothing
    narrow: bool = False  # whether the costs and the term are whole numbers that suit bytes

    moves_unit = "labelling/moves"

    @property
    def counts(self) -> list[int]:
        return [len(self.values)]

    @property
    def uniform(self) -> bool:
        """Whether all edges along an axis are alike."""
        plain = self.mask is None and self.slab is None
        return plain and not any(axis.weight.ndim for axis in self.axes)

    @property
    def largest_edge_weight(self) -> float:
        return self.over_ranks(max, max(axis.largest_weight / axis.spacing for axis in self.axes))

    def largest_term(self) -> float:
        if (table := self.term.table) is not None:
            return self.largest_edge_weight * (float(table.max()) + abs(self.term.offset))
        span = float(self.values[-1]) - float(self.values[0])
        if self.penalty is Penalty.TOTAL_VARIATION:
            return self.largest_edge_weight * span
        slope = span / min(axis.spacing for axis in self.axes)
        if self.penalty is Penalty.LIPSCHITZ:
            return slope * slope
        weight = max(axis.largest_weight for axis in self.axes)
        return slope * slope + weight * slope * (slope if self.penalty is Penalty.QUADRATIC else 1)

    @functools.cached_property
    def host_struct(self) -> Struct:
        """What the CPU's kernels take. The costs must be in the host's memory."""
        return self.struct(Cpu.upload)

    @property
    def moves_struct(self) -> Struct:
        """What the kernels of `moves_unit` take."""
        return self.host_struct

    def struct(self, placed: Callable[[NDArray[Any]], Buffer]) -> Struct:
        """`placed` puts an array into the memory that holds the cost."""
        return Problem(
            axes=len(self.axes),
            shape=(*self.lengths, 1, 1)[:3],
            stride=[axis.stride for axis in self.axes],
            labels=len(self.values),
            values=placed(self.values),
            cost=self.cost if self.cost.size else None,
            cost_type=COST_TYPES.index(self.cost.dtype),
            least=None if self.least is None else placed(self.least),
            mask=None if self.mask is None else placed(self.mask),
            weight=[placed(axis.weight) for axis in self.axes],
            weight_stride=[int(axis.weight.ndim > 0) for axis in self.axes],
            inverse_spacing=[1 / axis.spacing for axis in self.axes],
            penalty=self.penalty,
            epsilon=self.term.epsilon,
            limit=self.term.limit,
            table=None if self.term.table is None else placed(self.term.table),
            candidates=None if self.term.candidates is None else placed(self.term.candidates),
            own=self.own_rows(),
        )
