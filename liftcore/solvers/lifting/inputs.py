"""The arguments of Lifting: which method they ask for, and the memory that it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from liftcore.core import devices
from liftcore.core.self_test import LiftingTrial
from liftcore.solvers.labelling.inputs import PENALTIES, VolumeInputs
from liftcore.solvers.labelling.problem import Penalty
from liftcore.solvers.labelling.relaxed_problem import CellLayout, Model
from liftcore.solvers.lifting.buffers import Footprint
from liftcore.solvers.lifting.convex_trws import ConvexMessagePassing
from liftcore.solvers.lifting.level_set_pdhg import SurfaceRelaxation
from liftcore.solvers.lifting.trws import MessagePassing


def solver_bytes(footprint: Footprint, grid: Sequence[int], labels: int) -> int:
    """Return the device's peak for anisotropic TV, without the costs and weights."""
    lengths = [grid[axis] for axis in footprint.axis_order(grid)]
    return _variation_bytes(footprint, lengths, labels, isotropic=False)


def _variation_bytes(
    footprint: Footprint, lengths: Sequence[int], labels: int, isotropic: bool
) -> int:
    method = SurfaceRelaxation if isotropic else MessagePassing
    per_pixel = footprint.bytes_per_pixel * math.prod(lengths)
    return method.starting_bytes(footprint, lengths, labels) + per_pixel


class LiftingInputs(VolumeInputs):
    takes = tuple(PENALTIES)

    def trial(self) -> devices.Trial:
        return LiftingTrial(self.axes, self.isotropic, self.penalty)

    def _axis_order(self, footprint: Footprint) -> tuple[int, ...]:
        if self.isotropic and self.penalty is not Penalty.TOTAL_VARIATION:
            return super()._axis_order(footprint)
        return footprint.axis_order(self.grid)

    def _solver_bytes(self, footprint: Footprint, lengths: Sequence[int]) -> int:
        labels = len(self.values)
        if self.penalty is Penalty.TOTAL_VARIATION:
            return _variation_bytes(footprint, lengths, labels, self.isotropic)
        peak = footprint.message_bytes(lengths, labels, 4, convex=True)
        peak += ConvexMessagePassing.table_bytes(len(lengths), self.values)
        if self.isotropic:
            layout = CellLayout.of(Model.CONVEX, lengths, labels - 1, footprint.lanes)
            peak = max(peak, layout.bytes(4, self.uniform))
        return peak + footprint.bytes_per_pixel * self.pixels
