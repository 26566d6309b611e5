"""TRW-S on a GPU: see buffers.Messages and csrc/lifting/messages.cu."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.device import WARP, Cuda
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.beliefs import Places, ReadableMessages
from liftcore.solvers.lifting.buffers import MessageScale
from liftcore.solvers.lifting.cuda_layouts import StripeLayout

Stripes = struct_type("lifting/stripes.cuh", "Stripes")
Sweep = struct_type("lifting/messages.cu", "Sweep")

# Bounds come back from the device this many at a time.
BOUNDS_PER_TRANSFER = 12


class CudaMessages(ReadableMessages):
    def __init__(
        self,
        device: Cuda,
        problem: Struct,
        scale: MessageScale,
        pairs: NDArray[Any] | None,
        inherited: list[DeviceArray] | None,
        inherited_factor: int,
    ) -> None:
        self.scale, self._problem, self._device = scale, problem, device
        tabulated, lengths = pairs is not None, problem.shape[: problem.axes]
        self._layout = layout = StripeLayout.of(lengths, problem.labels, tabulated)
        self._kernels = device.kernels(
            "lifting/messages",
            AXES=layout.axes,
            ENTRY_BYTES=scale.entry_bytes,
            TABULATED=tabulated,
            TRUNCATED=not tabulated and problem.limit < np.inf,
        )
        self._value_bytes, kind = max(scale.entry_bytes, 4), "f" if tabulated else "i"
        entry_type, value_type = f"{kind}{scale.entry_bytes}", f"{kind}{self._value_bytes}"
        self._pairs = None if pairs is None else device.upload(pairs)

        self.current = [device.zeros(layout.entries, entry_type) for _ in range(layout.axes)]
        for message in self.current:
            if inherited:
                arguments = (inherited.pop(0), message, message.size, inherited_factor)
                self._kernels.launch("widen_messages", *arguments, threads=message.size)
        self._previous = [device.zeros(layout.entries, entry_type) for _ in range(layout.axes)]
        counts = {
            "cost": layout.entries,
            "capacity": layout.columns * layout.axes,
            "step_share": layout.labels + layout.axes,
        }
        self._constants = {name: device.zeros(count, value_type) for name, count in counts.items()}
        self._spare: DeviceArray | None = device.empty(
            layout.spare_values(self._value_bytes), value_type
        )
        self._parts = device.empty(layout.threads // WARP, f"{kind}8")
        self._bounds = device.zeros(BOUNDS_PER_TRANSFER, f"{kind}8")
        self._kernels.launch(
            "load_messages", problem, self.stripes(), threads=max(layout.columns, layout.axes)
        )

    def stripes(self) -> Struct:
        layout = self._layout
        return Stripes(
            scale=self.scale.struct(),
            period=layout.period,
            per_row=layout.per_row,
            per_colour=layout.per_colour,
            lanes=layout.lanes,
            run=layout.run,
            parts=layout.parts,
            current=self.current,
            previous=self._previous,
            pairs=self._pairs,
            **self._constants,
        )

    def start_from(self, coarse: CudaMessages) -> None:
        structs = self._problem, self.stripes(), coarse._problem, coarse.stripes()
        kernels = self._device.kernels(coarse_start.UNIT, AXES=self._layout.axes)
        kernels.launch("spread_messages", *structs, threads=self._layout.entries)

    def run(
        self, momentum: Sequence[int], labelling: DeviceArray | None, tilt: float = 0
    ) -> list[float]:
        bounds: list[float] = []
        while len(bounds) < len(momentum):
            group = range(len(bounds), min(len(bounds) + BOUNDS_PER_TRANSFER, len(momentum)))
            for slot, i in enumerate(group):
                rounded = labelling if i + 1 == len(momentum) else None
                self._iterate(momentum[i], self._bounds[slot:], rounded, tilt)
            bounds += self._bounds.download()[: len(group)].tolist()
        return bounds

    def _iterate(
        self, momentum: int, bound: DeviceArray | None, labelling: DeviceArray | None, tilt: float
    ) -> None:
        """Without a `bound` to write, it stops after the forward sweep."""
        self.current, self._previous = self._previous, self.current
        layout, stripes, parts = self._layout, self.stripes(), self._parts
        sweep, last = (
            Sweep(momentum=momentum, tilt=tilt, bound=parts, labelling=labelling),
            layout.period - 1,
        )

        def launch(kernel: str, colours: range) -> None:
            shared = layout.shared_bytes(kernel.endswith("inner"), self._value_bytes)
            sweep.spare = None if shared else self._spare
            for done in range(0, len(colours), layout.steps):
                sweep.colour, sweep.steps = colours[done], min(layout.steps, len(colours) - done)
                for left in range(1 + (layout.axes > 1 and sweep.steps > 1)):
                    sweep.left = left
                    arguments = self._problem, stripes, sweep
                    self._kernels.launch(
                        kernel, *arguments, threads=layout.threads, shared_bytes=shared
                    )

        launch("forward_source", range(1))
        launch("forward_inner", range(1, last))
        if bound is None:
            return
        parts[:] = 0
        launch("backward_source", range(last, last + 1))
        launch("backward_inner", range(last - 1, 0, -1))
        launch("backward_sink", range(1))
        self._kernels.launch("finish_bound", parts, parts.size, bound)

    @contextmanager
    def _swept_forward(self) -> Iterator[None]:
        kept = self.current, self._previous
        try:
            self._previous = [self._device.zeros(each.size, each.dtype) for each in self.current]
            self._iterate(0, None, None, 0)
            yield
        finally:
            self.current, self._previous = kept

    def _messages_to(self, places: Places, axis: int, forward: bool) -> NDArray[Any]:
        before = places.copy()
        before[axis] = np.maximum(places[axis] - 1, 0)
        (own, to_first), (behind, away) = (self.messages_at(at, axis) for at in (places, before))
        arrived = (away == forward) & (places[axis] > 0)
        return np.where((to_first != forward)[:, None], own, 0.0) + np.where(
            arrived[:, None], behind, 0.0
        )

    def _colours(self, places: Places) -> NDArray[np.int64]:
        return np.asarray((places.sum(0) + 1) % self._layout.period)

    def _copy(
        self, array: DeviceArray, places: Places, length: int, values: NDArray[Any] | None = None
    ) -> DeviceArray:
        """See Stripes::column_of."""
        (_, y, z), layout = places, self._layout
        stripes = (places.sum(0) + 1) // layout.period % layout.per_row
        slots = (stripes * self._problem.shape[2] + z) * self._problem.shape[1] + y
        columns = self._device.upload(self._colours(places) * layout.per_colour + slots)
        packed, words = self._device.empty((len(y), length), array.dtype), array.dtype.itemsize // 2
        if values is not None:
            packed[:] = values
        halves, sizes = (
            (array.view(np.int16), packed.view(np.int16)),
            (len(y), layout.labels, length),
        )
        arguments = self.stripes(), *halves, columns, *sizes, words, int(values is not None)
        self._kernels.launch("copy_columns", *arguments, threads=packed.size * words)
        return packed

    def costs_at(self, places: Places) -> NDArray[Any]:
        return self._copy(self._constants["cost"], places, self._layout.labels).download()

    def set_costs(self, places: Places, columns: NDArray[Any]) -> None:
        self._copy(self._constants["cost"], places, self._layout.labels, columns)

    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        length = self._layout.labels - (not self._layout.tabulated)
        messages = self._copy(self.current[axis], places, length).download()
        return messages, self._colours(places) + 1 < self._layout.period

    def keep_only_current(self) -> None:
        self._previous, self._constants, self._spare = [], {}, None
        self._problem = self._problem.replaced(cost=None, least=None, weight=[None] * 3)
