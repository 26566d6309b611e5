"""TRW-S on a GPU, with a group of lanes for each pixel: see csrc/lifting/messages.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer, DeviceArray, on_host
from liftcore.runtime.device import Device
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.cuda_layouts import BOUNDS_PER_TRANSFER, StripeLayout
from liftcore.solvers.lifting.messages import Messages, MessageScale, Places

Stripes = struct_type("lifting/stripes.cuh", "Stripes")
Sweep = struct_type("lifting/messages.cu", "Sweep")


class CudaMessages(Messages):
    def __init__(
        self,
        device: Device,
        problem: Struct,
        scale: MessageScale,
        pairs: NDArray[Any] | None,
        narrower: Messages | None,
    ) -> None:
        tabulated, lengths = pairs is not None, problem.shape[: problem.axes]
        self._layout = layout = StripeLayout.of(lengths, problem.labels, tabulated)
        self._kernels = device.kernels(
            "lifting/messages",
            AXES=layout.axes,
            ENTRY_BYTES=scale.entry_bytes,
            TABULATED=tabulated,
            TRUNCATED=not tabulated and problem.limit < np.inf,
        )
        super().__init__(device, problem, scale, pairs, layout.buffers(scale.entry_bytes), narrower)
        self._load()

    def _load(self) -> None:
        threads = max(self._layout.columns, self._layout.axes)
        self._kernels.launch("load_messages", self.problem, self.struct(), threads=threads)

    def _widen(self, narrow: DeviceArray, wide: DeviceArray, factor: int) -> None:
        self._kernels.launch("widen_messages", narrow, wide, wide.size, factor, threads=wide.size)

    def struct(self) -> Struct:
        sizes = "period", "per_row", "per_colour", "lanes", "run", "parts"
        return Stripes(
            scale=self.scale.struct(),
            current=self.current,
            previous=self.previous,
            pairs=self.pairs,
            **{name: getattr(self._layout, name) for name in sizes},
            **{name: self.buffers.get(name) for name in ("cost", "capacity", "step_share")},
        )

    def start_from(self, coarse: CudaMessages) -> None:
        structs = self.problem, self.struct(), coarse.problem, coarse.struct()
        kernels = self.device.kernels(coarse_start.UNIT, AXES=self._layout.axes)
        kernels.launch("spread_messages", *structs, threads=self._layout.entries)

    def run(
        self, momentum: Sequence[int], labelling: DeviceArray | None, tilt: float = 0
    ) -> list[float]:
        bounds: list[float] = []
        while len(bounds) < len(momentum):
            group = range(len(bounds), min(len(bounds) + BOUNDS_PER_TRANSFER, len(momentum)))
            for slot, i in enumerate(group):
                rounded = labelling if i + 1 == len(momentum) else None
                self._iterate(momentum[i], self.buffers["bounds"][slot:], rounded, tilt)
            bounds += self.buffers["bounds"].download()[: len(group)].tolist()
        return bounds

    def _iterate(
        self, momentum: int, bound: DeviceArray | None, labelling: DeviceArray | None, tilt: float
    ) -> None:
        """Without a `bound` to write, it stops after the forward sweep."""
        self.current, self.previous = self.previous, self.current
        layout, stripes, parts = self._layout, self.struct(), self.buffers["parts"]
        sweep, last = (
            Sweep(momentum=momentum, tilt=tilt, bound=parts, labelling=labelling),
            layout.period - 1,
        )

        def launch(kernel: str, colours: range) -> None:
            shared = layout.shared_bytes(kernel.endswith("inner"), max(self.scale.entry_bytes, 4))
            sweep.spare = None if shared else self.buffers["spare"]
            for done in range(0, len(colours), layout.steps):
                sweep.colour, sweep.steps = colours[done], min(layout.steps, len(colours) - done)
                for left in range(1 + (layout.axes > 1 and sweep.steps > 1)):
                    sweep.left = left
                    arguments = self.problem, stripes, sweep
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

    def _sweep_forward(self) -> None:
        self._iterate(0, None, None, 0)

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
    ) -> Buffer:
        """See Stripes::column_of."""
        (_, y, z), layout = places, self._layout
        stripes = (places.sum(0) + 1) // layout.period % layout.per_row
        slots = (stripes * self.problem.shape[2] + z) * self.problem.shape[1] + y
        columns = self.device.upload(self._colours(places) * layout.per_colour + slots)
        packed, words = self.device.zeros((len(y), length), array.dtype), array.dtype.itemsize // 2
        if values is not None:
            packed[:] = values
        halves, sizes = (
            (array.view(np.int16), packed.view(np.int16)),
            (len(y), layout.labels, length),
        )
        arguments = self.struct(), *halves, columns, *sizes, words, int(values is not None)
        self._kernels.launch("copy_columns", *arguments, threads=packed.size * words)
        return packed

    def costs_at(self, places: Places) -> NDArray[Any]:
        return on_host(self._copy(self.buffers["cost"], places, self._layout.labels))

    def set_costs(self, places: Places, columns: NDArray[Any]) -> None:
        self._copy(self.buffers["cost"], places, self._layout.labels, columns)

    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        messages = on_host(self._copy(self.current[axis], places, self._length))
        return messages, self._colours(places) + 1 < self._layout.period
