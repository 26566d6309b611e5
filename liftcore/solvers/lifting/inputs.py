"""The arguments of Lifting: which method they ask for, and the memory that it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend, incumbent_bytes
from liftcore.solvers.labelling.inputs import VolumeInputs, labelling_peak
from liftcore.solvers.labelling.pair_term import PENALTIES, Penalty
from liftcore.solvers.labelling.relaxed_problem import TileLayout
from liftcore.solvers.lifting.backend import footprint_of
from liftcore.solvers.lifting.convex_relaxation import CONVEX
from liftcore.solvers.lifting.moves import move_bytes
from liftcore.solvers.lifting.table_trws import TableTrws


def solver_bytes(hardware: Hardware, grid: Sequence[int], labels: int) -> int:
    """Return the device's peak for anisotropic TV, without the costs and weights."""
    lengths = [grid[axis] for axis in footprint_of(hardware).axis_order(grid)]
    return _variation_bytes(hardware, lengths, labels, isotropic=False)


def peak_bytes(grid: tuple[int, ...], labels: int) -> int:
    """Return the peak of a solve on the CPU, with float32 costs and one anisotropic weight."""
    return labelling_peak(math.prod(grid), labels, solver_bytes(Cpu(1), grid, labels))


def _variation_bytes(
    hardware: Hardware, lengths: Sequence[int], labels: int, isotropic: bool
) -> int:
    footprint = footprint_of(hardware)
    peak = footprint.message_bytes(lengths, labels, 2)
    if isotropic:  # the level sets start from the messages
        kept = footprint.kept_message_bytes(lengths, labels)
        peak = max(peak, kept + footprint.level_set_bytes(lengths, labels, 4))
    return peak + incumbent_bytes(hardware, keeps_least=True) * math.prod(lengths)


class LiftingInputs(VolumeInputs):
    takes = tuple(PENALTIES)

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        if self.isotropic and self.term.penalty is not Penalty.TOTAL_VARIATION:
            return super()._axis_order(hardware)
        return footprint_of(hardware).axis_order(self.grid)

    def _host_bytes(self, backend: LabellingBackend) -> int:
        if self.term.convex:
            return 0
        return (
            move_bytes(self.pixels) + backend.home.on_gpu * self._volume.size * self._dtype.itemsize
        )

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        labels = len(self.values)
        if self.term.penalty is Penalty.TOTAL_VARIATION:
            return _variation_bytes(hardware, lengths, labels, self.isotropic)
        peak = footprint_of(hardware).message_bytes(lengths, labels, 4, tabulated=True)
        peak += TableTrws.table_bytes(len(lengths), self.values, self.term)
        if self.isotropic:
            layout = TileLayout.of(CONVEX, lengths, labels - 1, hardware.lanes)
            peak = max(peak, layout.bytes(4, self.uniform))
        return peak + incumbent_bytes(hardware, keeps_least=True) * self.pixels
