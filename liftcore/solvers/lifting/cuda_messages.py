"""Message passing on the GPU: see backends.lifting.Messages and csrc/lifting/messages.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime import structs
from liftcore.runtime.cuda.kernels import Argument, load_kernels
from liftcore.runtime.cuda.memory import Arena, DeviceArray
from liftcore.solvers.labelling.problem import MessageScale
from liftcore.solvers.lifting.cuda_layouts import WARP, StripeLayout, message_variant

# Bounds come back from the device this many at a time.
BOUNDS_PER_TRANSFER = 12


class MessageBuffers:
    def __init__(
        self,
        arena: Arena,
        problem: structs.Problem,
        scale: MessageScale,
        pairs: NDArray[Any] | None,
        inherited: list[DeviceArray] | None,
        inherited_factor: int,
    ) -> None:
        self.scale, self._problem, self._arena = scale, problem, arena
        convex, lengths = pairs is not None, problem.shape[: problem.axes]
        self._layout = layout = StripeLayout.of(lengths, problem.labels, convex)
        self._kernels = load_kernels(
            arena.gpu, message_variant(layout.axes, scale.flow_bytes, convex)
        )
        self._value_bytes, kind = max(scale.flow_bytes, 4), "f" if convex else "i"
        flow_type, value_type = f"{kind}{scale.flow_bytes}", f"{kind}{self._value_bytes}"
        self._pairs = None if pairs is None else arena.upload(pairs)

        self.flows = [arena.zeros(layout.flows, flow_type) for _ in range(layout.axes)]
        for flow in self.flows:
            if inherited:
                arguments = (inherited.pop(0), flow, flow.size, inherited_factor)
                self._kernels.launch("widen_flows", flow.size, *arguments)
        self._previous = [arena.zeros(layout.flows, flow_type) for _ in range(layout.axes)]
        # Costs, capacities and step shares.
        counts = layout.columns * layout.labels, layout.columns * layout.axes, layout.labels
        self._constants = [arena.zeros(count, value_type) for count in counts]
        self._spare: DeviceArray | None = arena.empty(
            layout.spare_values(self._value_bytes), value_type
        )
        self._parts = arena.empty(layout.per_rank // WARP, f"{kind}8")
        self._bounds = arena.zeros(BOUNDS_PER_TRANSFER, f"{kind}8")
        self._kernels.launch("load_messages", layout.columns, problem, self.stripes())

    def stripes(self) -> structs.Stripes:
        layout = self._layout
        stripes = structs.Stripes(
            self.scale,
            layout.period,
            layout.per_row,
            layout.per_rank,
            *(array.pointer for array in self._constants),
        )
        stripes.flow = tuple(array.pointer for array in self.flows)
        stripes.previous = tuple(array.pointer for array in self._previous)
        stripes.pairs = None if self._pairs is None else self._pairs.pointer
        return stripes

    def run(
        self, momentum: Sequence[int], labelling: DeviceArray | None, tilt: float = 0
    ) -> list[float]:
        bounds: list[float] = []
        while len(bounds) < len(momentum):
            group = range(len(bounds), min(len(bounds) + BOUNDS_PER_TRANSFER, len(momentum)))
            for slot, i in enumerate(group):
                rounded = labelling if i + 1 == len(momentum) else None
                self._iterate(momentum[i], self._bounds.pointer + 8 * slot, rounded, tilt)
            bounds += self._bounds.download()[: len(group)].tolist()
        return bounds

    def _iterate(
        self, momentum: int, bound: int, labelling: DeviceArray | None, tilt: float
    ) -> None:
        self.flows, self._previous = self._previous, self.flows
        layout, stripes, parts = self._layout, self.stripes(), self._parts
        parts.clear()

        def send(kernel: str, edges: int, *arguments: Argument) -> None:
            shared = layout.shared_bytes(edges, self._value_bytes)
            common = (self._problem, stripes, None if shared else self._spare)
            self._kernels.launch(kernel, layout.per_rank, *common, *arguments, shared_bytes=shared)

        inner_ranks = range(1, layout.period - 1)
        send("forward_source", 2 * layout.axes, momentum)
        for rank in inner_ranks:
            send("forward_inner", layout.axes, momentum, rank)
        send("backward_source", 2 * layout.axes, parts, labelling, tilt)
        for rank in reversed(inner_ranks):
            send("backward_inner", layout.axes, parts, labelling, tilt, rank)
        self._kernels.launch(
            "backward_sink", layout.per_rank, self._problem, stripes, parts, labelling, tilt
        )
        self._kernels.launch("finish_bound", 1, parts, parts.size, bound)

    def _ranks(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.asarray((places.sum(0) + 1) % self._layout.period)

    def _copy(
        self, array: DeviceArray, places: NDArray[np.int64], values: NDArray[Any] | None = None
    ) -> DeviceArray:
        """See Stripes::column_of."""
        (x, y, z), layout = places, self._layout
        slots = (z * self._problem.shape[1] + y) * layout.per_row + x // layout.period
        columns = self._arena.upload(self._ranks(places) * layout.per_rank + slots)
        shape, words = (len(x), array.size // layout.columns), array.dtype.itemsize // 2
        packed = self._arena.empty(shape, array.dtype)
        if values is not None:
            packed.overwrite(values)
        arguments = array, packed, columns, *shape, words, int(values is not None)
        self._kernels.launch("copy_columns", packed.size * words, *arguments)
        return packed

    def costs_at(self, places: NDArray[np.int64]) -> NDArray[Any]:
        return self._copy(self._constants[0], places).download()

    def set_costs(self, places: NDArray[np.int64], columns: NDArray[Any]) -> None:
        self._copy(self._constants[0], places, columns)

    def flows_at(self, places: NDArray[np.int64], axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        flows = self._copy(self.flows[axis], places).download()
        return flows, self._ranks(places) + 1 < self._layout.period

    def keep_only_flows(self) -> None:
        self._previous, self._constants, self._spare = [], [], None
