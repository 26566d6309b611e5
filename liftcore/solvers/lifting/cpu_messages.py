"""TRW-S on the CPU, with the SIMD lanes across pixels: see csrc/lifting/messages.hpp."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.cpu_layouts import BandLayout, kernels_for
from liftcore.solvers.lifting.messages import Messages, MessageScale, Places

MessagesStruct = struct_type("lifting/messages.hpp", "Messages")


class CpuMessages(Messages):
    def __init__(
        self,
        cpu: Device,
        problem: Struct,
        scale: MessageScale,
        pairs: NDArray[Any] | None,
        narrower: Messages | None,
    ) -> None:
        layout = BandLayout.of(
            cpu, problem.shape[: problem.axes], problem.labels, pairs is not None
        )
        super().__init__(cpu, problem, scale, pairs, layout.buffers(scale.entry_bytes), narrower)
        self.lanes, self._kernels = layout.lanes, kernels_for(cpu, layout.lanes)
        self._made: tuple[Any, Struct | None] = None, None
        self._load()

    def _load(self) -> None:
        self._kernels.launch("load_messages", self.problem, self.struct())

    def _widen(self, narrow: NDArray[Any], wide: NDArray[Any], factor: int) -> None:
        np.multiply(narrow, factor, out=wide, dtype=wide.dtype)

    def struct(self) -> Struct:
        """Return the struct of the present buffers. Between iterations it is made only once."""
        made_for, struct = self._made
        if struct is None or made_for is not self.previous:
            buffers = {"current": self.current, "previous": self.previous, "pairs": self.pairs}
            struct = MessagesStruct(
                lanes=self.lanes, scale=self.scale.struct(), **buffers, **self.buffers
            )
            self._made = self.previous, struct
        return struct

    def keep_only_current(self) -> None:
        super().keep_only_current()
        self._made = None, None

    def start_from(self, coarse: CpuMessages) -> None:
        if self.lanes == coarse.lanes > 1:
            structs = self.problem, self.struct(), coarse.problem, coarse.struct()
            self.device.kernels(coarse_start.UNIT).launch("spread_messages", *structs)

    def run(
        self, momentum: Sequence[int], labelling: Labelling | None, tilt: float = 0
    ) -> list[float]:
        bounds = np.empty(len(momentum), "i8" if self.pairs is None else "f8")
        self._pass_messages(momentum, bounds, labelling, tilt)
        return list(bounds.tolist())

    def _pass_messages(self, momentum: Sequence[int], *outputs: Any) -> None:
        schedule = np.array(momentum, np.intc), len(momentum)
        self._kernels.launch("pass_messages", self.problem, self.struct(), *schedule, *outputs)
        if len(momentum) % 2:
            self.current, self.previous = self.previous, self.current

    def _sweep_forward(self) -> None:
        self._pass_messages([0], None, None, 0)
        self._made = None, None  # it would keep the spare buffers

    def _columns(self, array: NDArray[Any], length: int, places: Places, after: int | None) -> Any:
        """Return a view and an index, for the pixels or for the edges `after` them along an axis.

        See Bands in messages.hpp.
        """
        (x, y, z), lanes, (width, height, _) = places, self.lanes, self.problem.shape
        per_band, bands = width + lanes + 2, -(-height // lanes)
        ahead = 0 if after is None else 1 if after < 2 else bands * per_band
        tiles = (z * bands + y // lanes) * per_band + x + 1 + y % lanes + ahead
        return array.reshape(-1, length, lanes), (tiles, slice(None), y % lanes)

    def _messages_to(self, places: Places, axis: int, forward: bool) -> NDArray[Any]:
        after = None if forward else axis
        view, index = self._columns(self.current[axis], self._length, places, after)
        return np.asarray(view[index])

    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        return self._messages_to(places, axis, forward=False), np.ones(places.shape[1], bool)

    def costs_at(self, places: Places) -> NDArray[Any]:
        view, index = self._columns(self.buffers["cost"], self.problem.labels, places, None)
        return np.asarray(view[index])

    def set_costs(self, places: Places, columns: NDArray[Any]) -> None:
        view, index = self._columns(self.buffers["cost"], self.problem.labels, places, None)
        view[index] = columns
