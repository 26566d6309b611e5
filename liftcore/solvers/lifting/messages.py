"""The buffers of TRW-S on a grid, as both devices have them, and how their messages are read."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.memory import BufferList
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.device import Device
from liftcore.solvers.labelling.problem import Labelling

ScaleStruct = struct_type("lifting/message_units.hpp", "MessageScale")

Places = NDArray[np.int64]  # (x, y or z, pixel)

CELLS_PER_READING = 2**20
FORBIDDEN = 1e30  # as in message_units.hpp


class MessageScale(NamedTuple):
    """How costs and weights become the messages' numbers: see csrc/lifting/message_units.hpp."""

    entry_bytes: int
    unit: float
    limit: int
    weight_cap: float
    step: float
    even_steps: bool
    ceiling: float = math.inf

    def struct(self) -> Struct:
        return ScaleStruct(**self._asdict())


def number_types(entry_bytes: int, tabulated: bool) -> tuple[str, str, str]:
    """Return the types of a message's entry, of a cost, and of a bound."""
    kind = "f" if tabulated else "i"
    return f"{kind}{entry_bytes}", f"{kind}{max(entry_bytes, 4)}", f"{kind}8"


class Messages(ABC):
    """They start from `narrower` ones if those are given, which are then used up.

    `problem` is the struct of the problem, and `pairs` has the tables of a term that needs them.
    """

    def __init__(
        self,
        device: Device,
        problem: Struct,
        scale: MessageScale,
        pairs: NDArray[Any] | None,
        buffers: BufferList,
        narrower: Messages | None,
    ) -> None:
        self.device, self.problem, self.scale = device, problem, scale
        self.pairs: Any = None if pairs is None else device.upload(pairs)
        # Integer messages are stored as the differences between neighbouring labels.
        self._length = problem.labels - (pairs is None)
        # The narrower messages are freed before the other buffers are taken.
        self.current = BufferList(current=buffers.pop("current")).allocate(device)["current"]
        for wider in self.current if narrower else ():
            assert narrower is not None
            self._widen(narrower.current.pop(0), wider, scale.limit // narrower.scale.limit)
        self.buffers = buffers.allocate(device)
        self.previous = self.buffers.pop("previous")

    @abstractmethod
    def _widen(self, narrow: Any, wide: Any, factor: int) -> None: ...

    @abstractmethod
    def struct(self) -> Struct: ...

    @abstractmethod
    def start_from(self, coarse: Any) -> None:
        """Take the messages of the grid of half the size."""

    @abstractmethod
    def run(
        self, momentum: Sequence[int], labelling: Labelling | None, tilt: float = 0
    ) -> list[float]:
        """Run one iteration for each `momentum`, in 32nds. Return their bounds, in units.

        The last one rounds into `labelling`, unless that is None.
        """

    @abstractmethod
    def _sweep_forward(self) -> None:
        """Run half an iteration without momentum, and leave its messages in `current`."""

    @abstractmethod
    def _messages_to(self, places: Places, axis: int, forward: bool) -> NDArray[Any]:
        """Return what the latest sweep has sent to some pixels along an axis, as it is stored."""

    @abstractmethod
    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return those on the edges after some pixels, and whether each was sent to its pixel."""

    @abstractmethod
    def costs_at(self, places: Places) -> NDArray[Any]: ...

    @abstractmethod
    def set_costs(self, places: Places, columns: NDArray[Any]) -> None: ...

    @abstractmethod
    def _load(self) -> None:
        """Fill in the costs and the capacities."""

    def reload(self, problem: object, struct: Struct) -> None:
        """Take other costs, and keep the messages."""
        self.problem = struct
        self._load()

    def keep_only_current(self) -> None:
        """Free what a successor does not read. No iteration may follow."""
        self.previous, self.buffers = [], {}
        self.problem = self.problem.replaced(cost=None, least=None, weight=[None] * 3)

    def places(self, pixels: range) -> Places:
        steps = zip(self.problem.stride, self.problem.shape, strict=True)
        numbers = np.arange(pixels.start, pixels.stop)
        return np.array([numbers // max(stride, 1) % length for stride, length in steps])

    @contextmanager
    def _swept_forward(self) -> Iterator[None]:
        """An edge keeps only its latest message, which is the backward sweep's. Within the block,
        the current ones are those of one more forward sweep, in buffers of their own."""
        kept: tuple[list[Buffer], list[Buffer]] = self.current, self.previous
        try:
            self.previous = [self.device.zeros(each.size, each.dtype) for each in self.current]
            self._sweep_forward()
            yield
        finally:
            self.current, self.previous = kept

    def by_label(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return stored messages, or sums of them, with an entry for each label."""
        if self.pairs is not None:
            return stored.astype(np.float64, copy=False)
        return np.cumsum(np.pad(stored, [(0, 0), (1, 0)]), 1)

    def from_next(self, pixels: range, axis: int) -> NDArray[Any]:
        """Return what some pixels receive from their next neighbours along an axis, in units."""
        places = self.places(pixels)
        stored, arrived = self.messages_at(places, axis)
        if not arrived.all():
            with self._swept_forward():
                stored = np.where(arrived[:, None], stored, self.messages_at(places, axis)[0])
        return self.by_label(stored)

    def received(self) -> NDArray[np.float64]:
        """Return the sum of the messages to each pixel, for each label and in units."""
        total = np.zeros((math.prod(self.problem.shape), self._length))
        self._add_received(total, forward=False)
        with self._swept_forward():
            self._add_received(total, forward=True)
        total[total > FORBIDDEN / 2] = np.inf
        return self.by_label(total)

    def _add_received(self, total: NDArray[np.float64], forward: bool) -> None:
        count = max(CELLS_PER_READING // self.problem.labels, 1)
        for start in range(0, len(total), count):
            places = self.places(range(len(total))[start : start + count])
            for axis in range(self.problem.axes):
                total[start : start + count] += self._messages_to(places, axis, forward)
