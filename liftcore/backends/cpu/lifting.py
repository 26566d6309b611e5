"""The buffers of the lifting solver on the CPU, and the kernel calls on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.backends.cpu import aligned_zeros, load_kernels
from liftcore.backends.cpu.tiling import MessageLayout, SurfaceLayout, axis_order
from liftcore.backends.label_problem import LabelProblem, MessageScale, SurfaceTotals

Labelling = NDArray[np.int32]


class CpuLifting:
    """The kernels, with the number of threads that they may use."""

    def __init__(self, threads: int) -> None:
        self.kernels = load_kernels()
        self.threads = threads

    def axis_order(self, shape: Sequence[int]) -> tuple[int, ...]:
        return axis_order(shape, self.kernels.LANES)

    def message_layout(self, lengths: Sequence[int], labels: int) -> MessageLayout:
        return MessageLayout.of(lengths, labels, self.kernels.LANES)

    def surface_layout(self, lengths: Sequence[int], labels: int) -> SurfaceLayout:
        return SurfaceLayout.of(lengths, labels, self.kernels.LANES)

    def scan(self, problem: LabelProblem, least: NDArray[np.float64], cheapest: Labelling) -> int:
        """Write each pixel's least cost and its label. Return a fingerprint of the costs."""
        return int(self.kernels.scan(problem, least, cheapest, self.threads))


class Incumbent:
    """The best labelling so far. Its energy leaves out the pixels' least costs."""

    def __init__(self, backend: CpuLifting, problem: LabelProblem, cheapest: Labelling) -> None:
        self._kernels, self._threads = backend.kernels, backend.threads
        self._arguments = (problem, cheapest, np.zeros(problem.pixels))
        self._energy: float | None = None
        self._summed = 0.0  # the energy when it was last summed in full

    @property
    def labelling(self) -> Labelling:
        return self._arguments[1]

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = self._summed = self._kernels.energy(*self._arguments, self._threads)
        return self._energy

    def offer(self, candidate: Labelling) -> None:
        """Take over whichever regions of `candidate` lower the energy. Overwrites `candidate`."""
        before, self._energy = self.energy, None  # so that an interrupt leaves no stale figure
        after = before - self._kernels.fuse(*self._arguments, candidate, self._threads)
        if after > self._summed / 2:  # else the subtraction has lost digits
            self._energy = after

    def offer_whole(self, candidate: Labelling) -> None:
        """Take over all of `candidate` or none: quicker when nearly every pixel differs."""
        problem, _, paid = self._arguments
        priced = (problem, candidate.copy(), np.empty_like(paid))
        self._kernels.price(*priced, self._threads)
        energy = self._kernels.energy(*priced, self._threads)
        if energy < self.energy:
            self._energy = None
            self._arguments = priced
            self._energy = self._summed = energy


class MessageBuffers:
    """Integer costs and flows for message passing."""

    def __init__(
        self,
        backend: CpuLifting,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[NDArray[Any]] | None = None,
        inherited_factor: int = 1,
    ) -> None:
        """Load `problem`. Flows start as `inherited`, which is emptied to free them early."""
        layout = backend.message_layout(problem.lengths, len(problem.values))
        flow_type, value_type = f"i{scale.flow_bytes}", f"i{max(scale.flow_bytes, 4)}"
        self._backend, self._problem = backend, problem
        self.scale, self.lanes = scale, layout.lanes
        self.flows = [aligned_zeros(count, flow_type) for count in layout.flows]
        for flow in self.flows:
            if inherited:
                np.multiply(inherited.pop(0), inherited_factor, out=flow, dtype=flow_type)
        self.previous = [aligned_zeros(count, flow_type) for count in layout.flows]
        self.cost = aligned_zeros(layout.cost, value_type)
        self.capacity = aligned_zeros(layout.capacity, value_type)
        self.handover = aligned_zeros(layout.handover, value_type)
        backend.kernels.messages_load(problem, self, backend.threads)

    def run(self, momentum: Sequence[int], labelling: Labelling | None, tilt: int = 0) -> list[int]:
        """Run one iteration for each `momentum`, in 32nds. Return their bounds, in units."""
        bounds = np.empty(len(momentum), np.int64)
        self._backend.kernels.messages_pass(
            self._problem,
            self,
            np.array(momentum, np.intc),
            bounds,
            labelling,
            tilt,
            self._backend.threads,
        )
        return [int(bound) for bound in bounds]

    def keep_only_flows(self) -> None:
        """Free what a successor does not read. No iteration may follow."""
        self.previous = []
        self.cost = self.capacity = self.handover = np.empty(0)


class SurfaceBuffers:
    """Relaxed columns and flows for the primal-dual method."""

    def __init__(
        self,
        backend: CpuLifting,
        problem: LabelProblem,
        unit: float,
        real_bytes: int,
    ) -> None:
        layout = backend.surface_layout(problem.lengths, len(problem.values))
        self._backend, self._problem = backend, problem
        self.lanes, self.unit = layout.lanes, unit
        self.cells = aligned_zeros(layout.cells, f"f{real_bytes}")
        self.windows = np.zeros((layout.tiles, 2), np.int32)

    def start(self, labelling: Labelling, messages: MessageBuffers | None) -> None:
        """Load the problem, with columns from `labelling` and flows from 16-bit `messages`."""
        backend = self._backend
        backend.kernels.surfaces_load(self._problem, self, labelling, messages, backend.threads)

    def resume(self, narrower: SurfaceBuffers) -> None:
        """Load the problem, with the columns and flows of buffers that have the same unit."""
        self.cells[:], self.windows[:] = narrower.cells, narrower.windows
        self._backend.kernels.surfaces_load(self._problem, self, None, None, self._backend.threads)

    def run(self, iterations: int, balance: float) -> None:
        backend = self._backend
        backend.kernels.surfaces_step(self._problem, self, iterations, balance, backend.threads)

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> SurfaceTotals:
        kernels, threads = self._backend.kernels, self._backend.threads
        return SurfaceTotals(
            **kernels.surfaces_certify(self._problem, self, threshold, margin, labelling, threads)
        )
