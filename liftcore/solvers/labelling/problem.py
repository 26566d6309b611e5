"""The labelling problem, in the form in which solvers hand it to a back end."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.mpi.slabs import Slab
from liftcore.solvers.labelling.shared_grid import Shared


class Penalty(enum.IntEnum):
    TOTAL_VARIATION = 0
    QUADRATIC = 1
    HUBER = 2
    LIPSCHITZ = 3


def long_axes(grid: Sequence[int]) -> list[int]:
    """Return the axes along which there are differences, as x, y and z; at least one."""
    return [axis for axis in reversed(range(len(grid))) if grid[axis] > 1] or [0]


class Axis(NamedTuple):
    length: int
    stride: int  # in pixels
    spacing: float
    weight: NDArray[np.float64]  # or the Lipschitz bound; 0-d, or one value per pixel


@dataclass(frozen=True, eq=False)
class LabelProblem(Shared):
    """Checked, C-contiguous arrays. `axes` is in the back end's order: x, y, z."""

    cost: Any  # float32, float64 or uint16, in the back end's memory
    least: NDArray[np.float64] | None  # None if the kernels find it anew each time
    values: NDArray[np.float64]
    mask: NDArray[np.bool_] | None
    axes: tuple[Axis, ...]
    isotropic: bool
    penalty: Penalty = Penalty.TOTAL_VARIATION
    epsilon: float = 0.0
    slab: Slab | None = None

    @property
    def convex(self) -> bool:
        """Whether the term is another than TV."""
        return self.penalty is not Penalty.TOTAL_VARIATION

    @property
    def uniform(self) -> bool:
        """Whether all edges along an axis are alike."""
        plain = self.mask is None and self.slab is None
        return plain and not any(axis.weight.ndim for axis in self.axes)

    @property
    def largest_edge_weight(self) -> float:
        return self.over_ranks(max, max(float(a.weight.max()) / a.spacing for a in self.axes))


class MessageScale(NamedTuple):
    """How costs and weights become the messages' numbers: see csrc/lifting/message_units.hpp."""

    flow_bytes: int
    unit: float
    limit: int
    weight_cap: float
    step: float
    even_steps: bool
    ceiling: float = math.inf


class SurfaceTotals(NamedTuple):
    """See SurfaceTotals in csrc/lifting/level_set_bound.hpp."""

    relaxed_energy: float
    bound: float
    primal_slack: float
    dual_slack: float
    window_slack: float
    active_cells: float
    shrinkage: float

    @classmethod
    def joined(cls, parts: Sequence[SurfaceTotals]) -> SurfaceTotals:
        """Flows cross between the parts, so all of them must shrink alike."""
        most, bounds = max(p.shrinkage for p in parts), [p.bound * p.shrinkage for p in parts]
        bound = (math.fsum(bounds) - 1e-15 * sum(map(abs, bounds))) / most
        totals = cls._make(map(math.fsum, zip(*parts, strict=True)))
        return totals._replace(bound=bound, shrinkage=most)
