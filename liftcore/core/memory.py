"""Estimates of memory, which are checked before anything is allocated."""

from __future__ import annotations

from typing import NamedTuple

from liftcore.runtime import machine
from liftcore.runtime.mpi.ranks import Ranks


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
