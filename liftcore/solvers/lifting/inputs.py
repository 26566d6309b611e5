"""The arguments of Lifting: which method they ask for, and the memory that it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from liftcore.core.regularizers import Regularizer
from liftcore.runtime.cpu import Cpu, aligned_zeros
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend, incumbent_bytes
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.inputs import SOLUTION_BYTES_PER_PIXEL, VolumeInputs, labelling_peak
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

    def __init__(
        self,
        cost: object,
        regularizer: Regularizer,
        labels: object,
        spacing: object,
        mask: object,
        ranks: Ranks | None = None,
    ) -> None:
        self._strips = cost if isinstance(cost, CostStrips) else None
        volume = cost if self._strips is None else self._strips._outline()
        super().__init__(volume, regularizer, labels, spacing, mask, ranks)

    def _place_cost(self, backend: LabellingBackend) -> Any:
        if self._strips is None:
            return super()._place_cost(backend)
        whole = aligned_zeros(self._volume.size, self._dtype, False).reshape(self._volume.shape)
        self._strips._read(0, whole)
        return backend.upload(whole) if self.slab is None else self.slab.widened(whole, self._dtype)

    def peak(self, hardware: Hardware) -> int:
        """Return the bytes for solving it at once, those on the host and on a GPU together."""
        if not isinstance(hardware, Cpu):
            per_pixel = 2 * SOLUTION_BYTES_PER_PIXEL * self.pixels + self._weight_bytes
            return self._device_bytes(None) + per_pixel + self._move_bytes(on_gpu=True)
        return self.memory_need(LabellingBackend(hardware, None)).peak

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        if self.isotropic and self.term.penalty is not Penalty.TOTAL_VARIATION:
            return super()._axis_order(hardware)
        return footprint_of(hardware).axis_order(self.grid)

    def _host_bytes(self, backend: LabellingBackend) -> int:
        return self._move_bytes(backend.home.on_gpu)

    def _move_bytes(self, on_gpu: bool) -> int:
        copy = on_gpu * self._volume.size * self._dtype.itemsize
        return 0 if self.term.convex else move_bytes(self.pixels) + copy

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        labels = len(self.values)
        if self.term.penalty is Penalty.TOTAL_VARIATION:
            return _variation_bytes(hardware, lengths, labels, self.isotropic)
        peak = footprint_of(hardware).message_bytes(lengths, labels, 4, tabulated=True)
        peak += TableTrws.table_bytes(len(lengths), self.values, self.term)
        if self.isotropic:
            layout = TileLayout.of(CONVEX, lengths, labels - 1, hardware.lanes)
            peak = max(peak, layout.bytes(4, self.uniform))
        return peak + incumbent_bytes(hardware, keeps_least=True) * math.prod(lengths)
