"""The buffers of Lifting's two methods on the CPU: see the module `buffers`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Kernels
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.beliefs import Places, ReadableMessages
from liftcore.solvers.lifting.buffers import LevelSetTotals, MessageScale
from liftcore.solvers.lifting.cpu_layouts import LevelSetLayout, MessageLayout
from liftcore.solvers.lifting.pair_tables import pair_tables

MessagesStruct = struct_type("lifting/messages.hpp", "Messages")
LevelSetsStruct = struct_type("lifting/level_set_tiles.hpp", "LevelSets")


def _kernels_for(cpu: Cpu, lanes: int) -> Kernels:
    """Only the portable build has tiles of one pixel."""
    return (Cpu(cpu.threads, "portable") if lanes == 1 else cpu).kernels("lifting/messages")


class CpuMessages(ReadableMessages):
    def __init__(
        self,
        cpu: Cpu,
        problem: LabelProblem,
        scale: MessageScale,
        inherited: list[NDArray[Any]] | None,
        inherited_factor: int,
    ) -> None:
        layout = MessageLayout.of(
            problem.lengths, len(problem.values), cpu.lanes, problem.tabulated
        )
        kind = "f" if problem.tabulated else "i"
        entry_type, value_type = f"{kind}{scale.entry_bytes}", f"{kind}{max(scale.entry_bytes, 4)}"
        self._bound_type = f"{kind}8"
        self.pairs = pair_tables(problem, scale) if problem.tabulated else None
        self._kernels = _kernels_for(cpu, layout.lanes)
        self._cpu, self._problem_struct = cpu, problem.struct(cpu.upload)
        self._lengths, self._labels = problem.lengths, len(problem.values)
        self._tabulated = problem.tabulated
        self.scale, self.lanes = scale, layout.lanes
        self.current = [cpu.zeros(count, entry_type) for count in layout.entries]
        for message in self.current:
            if inherited:
                np.multiply(inherited.pop(0), inherited_factor, out=message, dtype=entry_type)
        self.previous = [cpu.zeros(count, entry_type) for count in layout.entries]
        self.cost = cpu.zeros(layout.cost, value_type)
        self.capacity = cpu.zeros(layout.capacity, value_type)
        self.handover = cpu.zeros(layout.handover, value_type)
        self._kernels.launch("load_messages", self._problem_struct, self.struct())

    def struct(self) -> Struct:
        return MessagesStruct(
            lanes=self.lanes,
            scale=self.scale.struct(),
            cost=self.cost,
            capacity=self.capacity,
            current=self.current,
            previous=self.previous,
            handover=self.handover,
            pairs=self.pairs,
        )

    def start_from(self, coarse: CpuMessages) -> None:
        if self.lanes == coarse.lanes > 1:
            structs = self._problem_struct, self.struct(), coarse._problem_struct, coarse.struct()
            self._cpu.kernels(coarse_start.UNIT).launch("spread_messages", *structs)

    def run(
        self, momentum: Sequence[int], labelling: Labelling | None, tilt: float = 0
    ) -> list[float]:
        bounds = np.empty(len(momentum), self._bound_type)
        schedule = np.array(momentum, np.intc)
        structs = self._problem_struct, self.struct()
        self._kernels.launch(
            "pass_messages", *structs, schedule, len(schedule), bounds, labelling, tilt
        )
        if len(momentum) % 2:
            self.current, self.previous = self.previous, self.current
        return list(bounds.tolist())

    @contextmanager
    def _swept_forward(self) -> Iterator[None]:
        kept = self.current, self.previous
        try:
            self.previous = [self._cpu.zeros(each.size, each.dtype) for each in self.current]
            structs = self._problem_struct, self.struct()
            self._kernels.launch("pass_messages", *structs, np.zeros(1, np.intc), 1, None, None, 0)
            self.current = self.previous
            yield
        finally:
            self.current, self.previous = kept

    def _messages_to(self, places: Places, axis: int, forward: bool) -> NDArray[Any]:
        length = self._labels - (not self._tabulated)
        view, index = self._columns(self.current[axis], length, places, None if forward else axis)
        return np.asarray(view[index])

    def _columns(self, array: NDArray[Any], length: int, places: Places, after: int | None) -> Any:
        """Return a view and an index, for the pixels or for the edges `after` them along an axis.

        See Bands in messages.hpp.
        """
        (x, y, z), lanes = places, self.lanes
        width, height = (*self._lengths, 1)[:2]
        per_band, bands = width + lanes + 2, -(-height // lanes)
        ahead = 0 if after is None else 1 if after < 2 else bands * per_band
        tiles = (z * bands + y // lanes) * per_band + x + 1 + y % lanes + ahead
        return array.reshape(-1, length, lanes), (tiles, slice(None), y % lanes)

    def costs_at(self, places: Places) -> NDArray[Any]:
        view, index = self._columns(self.cost, self._labels, places, None)
        return np.asarray(view[index])

    def set_costs(self, places: Places, columns: NDArray[Any]) -> None:
        view, index = self._columns(self.cost, self._labels, places, None)
        view[index] = columns

    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        return self._messages_to(places, axis, forward=False), np.ones(places.shape[1], bool)

    def keep_only_current(self) -> None:
        self.previous = []
        self.cost = self.capacity = self.handover = np.empty(0)
        self._problem_struct = self._problem_struct.replaced(
            cost=None, least=None, weight=[None] * 3
        )


class CpuLevelSets:
    def __init__(
        self,
        cpu: Cpu,
        problem: LabelProblem,
        unit: float,
        real_bytes: int,
    ) -> None:
        layout = LevelSetLayout.of(problem.lengths, len(problem.values), cpu.lanes)
        self._kernels = _kernels_for(cpu, layout.lanes)
        self._problem_struct = problem.struct(cpu.upload)
        self.lanes, self.unit, self.real_bytes = layout.lanes, unit, real_bytes
        self.cells = cpu.zeros(layout.cells, f"f{real_bytes}")
        self.windows = np.zeros((layout.tiles, 2), np.int32)
        self._struct = LevelSetsStruct(
            lanes=layout.lanes,
            real_bytes=real_bytes,
            unit=unit,
            widest_step=np.diff(problem.values).max(),
            cells=self.cells,
            windows=self.windows,
        )

    def _launch(self, kernel: str, *arguments: Argument) -> None:
        self._kernels.launch(kernel, self._problem_struct, self._struct, *arguments)

    def start(self, labelling: Labelling, messages: CpuMessages | None) -> None:
        self._launch("load_level_sets", labelling, None if messages is None else messages.struct())

    def resume(self, narrower: CpuLevelSets) -> None:
        self.cells[:], self.windows[:] = narrower.cells, narrower.windows
        self._launch("load_level_sets", None, None)

    def run(self, iterations: int, step_ratio: float) -> None:
        self._launch("step_level_sets", iterations, step_ratio)

    def shared(self) -> list[Buffer]:
        return [self.cells, self.windows]

    def certify(self, threshold: float, margin: float, labelling: Labelling) -> LevelSetTotals:
        totals = np.empty(len(LevelSetTotals._fields))
        self._launch("certify_level_sets", threshold, margin, labelling, totals)
        return LevelSetTotals(*totals.tolist())
