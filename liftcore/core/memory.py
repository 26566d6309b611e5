"""Estimates of memory, which are checked before anything is allocated."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from liftcore.core import checks
from liftcore.runtime import machine
from liftcore.runtime.device import Device
from liftcore.runtime.mpi.ranks import Ranks


def _count(shape: Any) -> int:
    return math.prod(map(int, shape)) if isinstance(shape, tuple | list) else int(shape)


class BufferList(dict[str, Any]):
    """A method's buffers by name: each a pair (shape, dtype), or a list of such pairs.

    Both the estimate of its memory and its allocation follow from this list.
    """

    @property
    def nbytes(self) -> int:
        entries = (each if isinstance(each, list) else [each] for each in self.values())
        pairs = itertools.chain.from_iterable(entries)
        return sum(_count(shape) * np.dtype(dtype).itemsize for shape, dtype in pairs)

    def only(self, *names: str) -> BufferList:
        return BufferList({name: self[name] for name in names})

    def allocate(self, device: Device) -> dict[str, Any]:
        """Return the buffers by name, filled with zeros."""
        return {
            name: [device.zeros(*pair) for pair in each]
            if isinstance(each, list)
            else device.zeros(*each)
            for name, each in self.items()
        }


class MemoryNeed(NamedTuple):
    """In bytes."""

    on_device: int
    on_host: int  # in addition, whatever the device

    @property
    def peak(self) -> int:
        """Of a solve on the CPU."""
        return self.on_device + self.on_host


def require_node_memory(ranks: Ranks | None, needed: int, what: str, advice: str) -> None:
    """Ranks on one machine ask at the same time, and would each find the same bytes free."""
    if ranks is not None:
        needed, what = ranks.node_total(needed), f"{what}, with the other ranks here,"
    machine.require_memory(needed, what, advice)


def budget_bytes(memory: object) -> float:
    """Check the argument `memory`. Without one, only the machine sets a limit."""
    return math.inf if memory is None else checks.number("memory", memory)


class OverBudget(MemoryError):
    needed: int


class Budget:
    """What is left of the bytes that the user allows."""

    def __init__(self, allowed: float, spent: int = 0) -> None:
        self._allowed, self._spent = allowed, spent

    @property
    def left(self) -> float:
        return self._allowed - self._spent

    def spend(self, needed: int, what: str, advice: str) -> None:
        if (total := self._spent + needed) > self._allowed:
            error = OverBudget(
                f"{what} needs {total:,} bytes ({total / 1e9:.3g} GB) of memory, but the limit "
                f"given as memory allows {self._allowed:,.0f}: raise it, or {advice}"
            )
            error.needed = total
            raise error
        self._spent = total


def require_within(
    budget: float, needed: int, what: str, advice: str, ranks: Ranks | None = None
) -> None:
    """Raise MemoryError unless both the machine and the user's budget have room."""
    require_node_memory(ranks, needed, what, advice)
    Budget(budget).spend(needed, what, advice)
