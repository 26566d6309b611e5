"""The lifting solvers' back end on the CPU: see backends.lifting for what each method does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import machine
from liftcore.runtime.buffers import Buffer, HostBuffer
from liftcore.runtime.cpu import aligned_zeros, kernels_for, load_kernels
from liftcore.runtime.cuda.foreign import ForeignArray, on_host
from liftcore.solvers.labelling.cpu_iterates import CellBuffers
from liftcore.solvers.labelling.problem import LabelProblem, MessageScale, SurfaceTotals
from liftcore.solvers.labelling.relaxed_problem import CellProblem
from liftcore.solvers.lifting.cpu_layouts import MessageLayout, SurfaceLayout, axis_order
from liftcore.solvers.lifting.pair_tables import pair_tables

Labelling = NDArray[np.int32]
Volume = NDArray[Any] | ForeignArray


class CpuLifting:
    """The kernels, with the number of threads that they may use."""

    device = "cpu"
    bytes_per_pixel, lean_bytes_per_pixel = 32, 8

    def __init__(self, threads: int) -> None:
        self.kernels = load_kernels()
        self.threads, self.lanes = threads, int(self.kernels.LANES)

    def axis_order(self, shape: Sequence[int]) -> tuple[int, ...]:
        return axis_order(shape, self.lanes)

    def message_bytes(
        self, lengths: Sequence[int], labels: int, flow_bytes: int, convex: bool = False
    ) -> int:
        return MessageLayout.of(lengths, labels, self.lanes, convex).bytes(flow_bytes)

    def kept_flow_bytes(self, lengths: Sequence[int], labels: int) -> int:
        return 2 * sum(MessageLayout.of(lengths, labels, self.lanes).flows)

    def surface_bytes(self, lengths: Sequence[int], labels: int, real_bytes: int) -> int:
        return SurfaceLayout.of(lengths, labels, self.lanes).bytes(real_bytes, self.threads)

    def require_memory(self, needed: int, what: str, advice: str) -> None:
        machine.require_memory(needed, what, advice)

    def reads_in_place(self, volume: Volume, dtype: np.dtype[Any]) -> bool:
        if not isinstance(volume, np.ndarray):
            return False
        return volume.dtype == dtype and volume.flags.c_contiguous and volume.flags.aligned

    def place_cost(self, volume: Volume, dtype: np.dtype[Any], borrow: bool) -> NDArray[Any]:
        return on_host(volume) if borrow else np.array(on_host(volume), dtype, order="C")

    def first_look(
        self, problem: LabelProblem, least: NDArray[np.float64]
    ) -> tuple[Labelling, int]:
        cheapest = self.new_labelling(problem)
        return cheapest, int(self.kernels.scan(problem, least, cheapest, self.threads))

    def incumbent(self, problem: LabelProblem, cheapest: Labelling) -> Incumbent:
        return Incumbent(self, problem, cheapest)

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def download(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def fingerprint(self, problem: LabelProblem) -> int:
        return int(self.kernels.scan(problem, None, None, self.threads))

    def new_labelling(self, problem: LabelProblem) -> Labelling:
        return np.zeros(problem.pixels, np.int32)

    def messages(
        self,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[NDArray[Any]] | None = None,
        inherited_factor: int = 1,
    ) -> MessageBuffers:
        return MessageBuffers(self, problem, scale, inherited, inherited_factor)

    def surfaces(self, problem: LabelProblem, unit: float, real_bytes: int) -> SurfaceBuffers:
        return SurfaceBuffers(self, problem, unit, real_bytes)

    def cells(self, source: CellProblem, real_bytes: int) -> CellBuffers:
        return CellBuffers(source, real_bytes, self.threads)

    def close(self) -> None:
        """Host buffers go with their last reference."""


class Incumbent:
    def __init__(self, backend: CpuLifting, problem: LabelProblem, cheapest: Labelling) -> None:
        self._kernels, self._threads = backend.kernels, backend.threads
        paid = None if problem.least is None else np.zeros(problem.pixels)
        self._arguments = (problem, cheapest, paid)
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

    def indices(self) -> Labelling:
        return self.labelling

    def offer(self, candidate: Labelling) -> None:
        before, self._energy = self.energy, None  # so that an interrupt leaves no stale figure
        after = before - self._kernels.fuse(*self._arguments, candidate, self._threads)
        if after > self._summed / 2:  # else the subtraction has lost digits
            self._energy = after

    def offer_whole(self, candidate: Labelling) -> None:
        problem, _, paid = self._arguments
        if paid is not None:
            paid = np.empty_like(paid)
            self._kernels.price(problem, candidate, paid, self._threads)
        energy = self._kernels.energy(problem, candidate, paid, self._threads)
        if energy < self.energy:
            self._energy = None
            if paid is None:  # new pages would take longer than the copy
                self.labelling[:] = candidate
            else:  # both at once, in case of an interrupt
                self._arguments = (problem, candidate.copy(), paid)
            self._energy = self._summed = energy

    def mend(self, candidate: Labelling, by: int) -> bool:
        return bool(self._kernels.mend(self._arguments[0], candidate, by))


class MessageBuffers:
    def __init__(
        self,
        backend: CpuLifting,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[NDArray[Any]] | None,
        inherited_factor: int,
    ) -> None:
        layout = MessageLayout.of(
            problem.lengths, len(problem.values), backend.lanes, problem.convex
        )
        kind = "f" if problem.convex else "i"
        flow_type, value_type = f"{kind}{scale.flow_bytes}", f"{kind}{max(scale.flow_bytes, 4)}"
        self._bound_type = f"{kind}8"
        self.pairs = pair_tables(problem, scale) if problem.convex else None
        self._kernels = kernels_for(backend.kernels, layout.lanes)
        self._threads, self._problem = backend.threads, problem
        self.scale, self.lanes = scale, layout.lanes
        self.flows = [aligned_zeros(count, flow_type) for count in layout.flows]
        for flow in self.flows:
            if inherited:
                np.multiply(inherited.pop(0), inherited_factor, out=flow, dtype=flow_type)
        self.previous = [aligned_zeros(count, flow_type) for count in layout.flows]
        self.cost = aligned_zeros(layout.cost, value_type)
        self.capacity = aligned_zeros(layout.capacity, value_type)
        self.handover = aligned_zeros(layout.handover, value_type)
        self._kernels.messages_load(problem, self, self._threads)

    def run(
        self, momentum: Sequence[int], labelling: Labelling | None, tilt: float = 0
    ) -> list[float]:
        bounds = np.empty(len(momentum), self._bound_type)
        self._kernels.messages_pass(
            self._problem,
            self,
            np.array(momentum, np.intc),
            bounds,
            labelling,
            tilt,
            self._threads,
        )
        if len(momentum) % 2:
            self.flows, self.previous = self.previous, self.flows
        return list(bounds.tolist())

    def _columns(self, array: NDArray[Any], places: NDArray[np.int64], axis: int | None) -> Any:
        """Return a view and an index: see Bands in messages.hpp."""
        (x, y, z), lanes = places, self.lanes
        width, height = (*self._problem.lengths, 1)[:2]
        per_band, bands = width + lanes + 2, -(-height // lanes)
        ahead = 0 if axis is None else 1 if axis < 2 else bands * per_band
        tiles = (z * bands + y // lanes) * per_band + x + 1 + y % lanes + ahead
        length = len(self._problem.values) - (axis is not None and not self._problem.convex)
        return array.reshape(-1, length, lanes), (tiles, slice(None), y % lanes)

    def costs_at(self, places: NDArray[np.int64]) -> NDArray[Any]:
        view, index = self._columns(self.cost, places, None)
        return np.asarray(view[index])

    def set_costs(self, places: NDArray[np.int64], columns: NDArray[Any]) -> None:
        view, index = self._columns(self.cost, places, None)
        view[index] = columns

    def flows_at(self, places: NDArray[np.int64], axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        view, index = self._columns(self.flows[axis], places, axis)
        return view[index], np.ones(places.shape[1], bool)

    def keep_only_flows(self) -> None:
        self.previous = []
        self.cost = self.capacity = self.handover = np.empty(0)


class SurfaceBuffers:
    def __init__(
        self,
        backend: CpuLifting,
        problem: LabelProblem,
        unit: float,
        real_bytes: int,
    ) -> None:
        layout = SurfaceLayout.of(problem.lengths, len(problem.values), backend.lanes)
        self._kernels = kernels_for(backend.kernels, layout.lanes)
        self._threads, self._problem = backend.threads, problem
        self.lanes, self.unit, self.real_bytes = layout.lanes, unit, real_bytes
        self.widest_step = float(np.diff(problem.values).max())
        self.cells = aligned_zeros(layout.cells, f"f{real_bytes}")
        self.windows = np.zeros((layout.tiles, 2), np.int32)

    def start(self, labelling: Labelling, messages: MessageBuffers | None) -> None:
        self._kernels.surfaces_load(self._problem, self, labelling, messages, self._threads)

    def resume(self, narrower: SurfaceBuffers) -> None:
        self.cells[:], self.windows[:] = narrower.cells, narrower.windows
        self._kernels.surfaces_load(self._problem, self, None, None, self._threads)

    def run(self, iterations: int, balance: float) -> None:
        self._kernels.surfaces_step(self._problem, self, iterations, balance, self._threads)

    def shared(self) -> list[Buffer]:
        return [HostBuffer(self.cells), HostBuffer(self.windows)]

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> SurfaceTotals:
        kernels, threads = self._kernels, self._threads
        return SurfaceTotals(
            **kernels.surfaces_certify(self._problem, self, threshold, margin, labelling, threads)
        )
