"""TRW-S on a GPU: see buffers.Messages and csrc/lifting/messages.cu."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Argument, Struct, struct_type
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cuda.device import WARP, Cuda
from liftcore.solvers.lifting.beliefs import Places, ReadableMessages
from liftcore.solvers.lifting.buffers import MessageScale
from liftcore.solvers.lifting.cuda_layouts import StripeLayout

Stripes = struct_type("lifting/stripes.cuh", "Stripes")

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
            "cost": layout.columns * layout.labels,
            "capacity": layout.columns * layout.axes,
            "step_share": layout.labels + layout.axes,
        }
        self._constants = {name: device.zeros(count, value_type) for name, count in counts.items()}
        self._spare: DeviceArray | None = device.empty(
            layout.spare_values(self._value_bytes), value_type
        )
        self._parts = device.empty(layout.per_colour // WARP, f"{kind}8")
        self._bounds = device.zeros(BOUNDS_PER_TRANSFER, f"{kind}8")
        self._kernels.launch("load_messages", problem, self.stripes(), threads=layout.columns)

    def stripes(self) -> Struct:
        layout = self._layout
        return Stripes(
            scale=self.scale.struct(),
            period=layout.period,
            per_row=layout.per_row,
            per_colour=layout.per_colour,
            current=self.current,
            previous=self._previous,
            pairs=self._pairs,
            **self._constants,
        )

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
        parts[:] = 0

        def send(kernel: str, edges: int, *arguments: Argument) -> None:
            shared = layout.shared_bytes(edges, self._value_bytes)
            common = (self._problem, stripes, None if shared else self._spare)
            self._kernels.launch(
                kernel, *common, *arguments, threads=layout.per_colour, shared_bytes=shared
            )

        inner_colours = range(1, layout.period - 1)
        send("forward_source", 2 * layout.axes, momentum)
        for colour in inner_colours:
            send("forward_inner", layout.axes, momentum, colour)
        if bound is None:
            return
        send("backward_source", 2 * layout.axes, parts, labelling, tilt)
        for colour in reversed(inner_colours):
            send("backward_inner", layout.axes, parts, labelling, tilt, colour)
        self._kernels.launch(
            "backward_sink",
            self._problem,
            stripes,
            parts,
            labelling,
            tilt,
            threads=layout.per_colour,
        )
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
        self, array: DeviceArray, places: Places, values: NDArray[Any] | None = None
    ) -> DeviceArray:
        """See Stripes::column_of."""
        (x, y, z), layout = places, self._layout
        slots = (z * self._problem.shape[1] + y) * layout.per_row + x // layout.period
        columns = self._device.upload(self._colours(places) * layout.per_colour + slots)
        shape, words = (len(x), array.size // layout.columns), array.dtype.itemsize // 2
        packed = self._device.empty(shape, array.dtype)
        if values is not None:
            packed[:] = values
        halves = array.view(np.int16), packed.view(np.int16)
        arguments = *halves, columns, *shape, words, int(values is not None)
        self._kernels.launch("copy_columns", *arguments, threads=packed.size * words)
        return packed

    def costs_at(self, places: Places) -> NDArray[Any]:
        return self._copy(self._constants["cost"], places).download()

    def set_costs(self, places: Places, columns: NDArray[Any]) -> None:
        self._copy(self._constants["cost"], places, columns)

    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        messages = self._copy(self.current[axis], places).download()
        return messages, self._colours(places) + 1 < self._layout.period

    def keep_only_current(self) -> None:
        self._previous, self._constants, self._spare = [], {}, None
