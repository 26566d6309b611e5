"""The arguments of Lifting: which method they ask for, and the memory that it takes."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liftcore.core.grid_inputs import long_axes
from liftcore.core.regularizers import Regularizer
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.inputs import SOLUTION_BYTES_PER_PIXEL, VolumeInputs, labelling_peak
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.moves import move_bytes
from liftcore.solvers.labelling.pair_term import PENALTIES, PairTerm, Penalty
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting.byte_sweeps import ByteFit, suits_bytes
from liftcore.solvers.lifting.methods import Size, chosen_method, whole_method


def solver_bytes(hardware: Hardware, grid: Sequence[int], labels: int) -> int:
    """Return the device's peak for anisotropic TV, without the costs and weights."""
    choice = chosen_method(PairTerm(), isotropic=False)
    lengths = [grid[axis] for axis in choice.axis_order(hardware, grid)]
    return choice.peak_bytes(Size(hardware, lengths, np.broadcast_to(0.0, labels)))


def peak_bytes(grid: tuple[int, ...], labels: int) -> int:
    """Return the peak of a solve on the CPU, with float32 costs and one anisotropic weight."""
    return labelling_peak(math.prod(grid), labels, solver_bytes(Cpu(1), grid, labels))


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
        # A squared length is a sum over the axes, so messages solve it without a relaxation.
        self.isotropic &= self.term.penalty is not Penalty.QUADRATIC
        self.choice = chosen_method(self.term, self.isotropic)

    def method(
        self, backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
    ) -> Method:
        return whole_method(backend, problem, cheapest)

    def _place_cost(self, backend: LabellingBackend) -> Any:
        if self._strips is None:
            return super()._place_cost(backend)
        whole = Cpu.empty((*self.grid, len(self.values)), self._dtype)
        self._strips._read(0, whole if self.slab is None else whole[self.slab.own])
        return backend.upload(whole) if self.slab is None else self.slab.refreshed(whole)

    def peak(self, hardware: Hardware) -> int:
        """Return the bytes for solving it at once, those on the host and on a GPU together."""
        if not isinstance(hardware, Cpu):
            per_pixel = 2 * SOLUTION_BYTES_PER_PIXEL * self.pixels + self._weight_bytes
            return self._device_bytes(None) + per_pixel + self._move_bytes(on_gpu=True)
        return self.memory_need(LabellingBackend(hardware, self.slab)).peak

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        if self._is_narrow(hardware):
            return tuple(long_axes(self.grid))
        return self.choice.axis_order(hardware, self.grid)

    def _is_narrow(self, hardware: Hardware) -> bool:
        plain = self.slab is None and not self.isotropic and self._dtype.kind == "u"
        return (
            plain and suits_bytes(hardware, self.axes, self.values, self.term) and self._fits_bytes
        )

    @functools.cached_property
    def _fits_bytes(self) -> bool:
        return self._fit.whole and self._fit.holds(self._volume)

    @functools.cached_property
    def _fit(self) -> ByteFit:
        axes, terms = long_axes(self.grid), self._terms
        weights, spacings = [terms.weights[a] for a in axes], [terms.spacings[a] for a in axes]
        return ByteFit(self.values, self.term, weights, spacings)

    def place(self, backend: LabellingBackend) -> Any:
        problem = super().place(backend)
        return (
            dataclasses.replace(problem, narrow=True)
            if self._is_narrow(backend.device)
            else problem
        )

    def _host_bytes(self, backend: LabellingBackend) -> int:
        return self._move_bytes(backend.home.on_gpu)

    def _move_bytes(self, on_gpu: bool) -> int:
        copy = on_gpu * self._volume.size * self._dtype.itemsize
        return 0 if self.term.convex else move_bytes(self.pixels) + copy

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        narrow = self._dtype if self._is_narrow(hardware) else None
        return self.choice.peak_bytes(
            Size(hardware, lengths, self.values, self.term, self.uniform, narrow)
        )
