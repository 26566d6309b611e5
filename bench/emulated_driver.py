"""The counters of the emulated CUDA driver, and the occupancy that follows from a launch."""

from __future__ import annotations

import ctypes
from typing import NamedTuple

# What one multiprocessor of sm_80 holds, and the units in which it hands that out.
MOST_WARPS, MOST_BLOCKS, PARTITIONS = 64, 32, 4
REGISTERS, REGISTER_UNIT = 65_536, 256
SHARED_BYTES, SHARED_UNIT, RESERVED_BYTES = 164 * 1024, 128, 1024


class Launch(NamedTuple):
    mode: str
    kernel: str
    blocks: int
    threads: int  # of a block
    registers: int
    shared_bytes: int

    @property
    def warps(self) -> int:
        return self.blocks * -(-self.threads // 32)

    @property
    def occupancy(self) -> float:
        """The share of its warps that a multiprocessor of sm_80 can hold of this kernel."""
        warps = -(-self.threads // 32)
        registers = 32 * self.registers + -32 * self.registers % REGISTER_UNIT
        by_registers = REGISTERS // PARTITIONS // registers * PARTITIONS // warps
        shared = self.shared_bytes + -self.shared_bytes % SHARED_UNIT + RESERVED_BYTES
        blocks = min(MOST_BLOCKS, MOST_WARPS // warps, by_registers, SHARED_BYTES // shared)
        return blocks * warps / MOST_WARPS


class EmulatedDriver:
    def __init__(self) -> None:
        self._driver = ctypes.CDLL("libcuda.so.1")
        self.launches()

    def count(self, name: str) -> int:
        return int(ctypes.CFUNCTYPE(ctypes.c_size_t)((f"emulated_{name}", self._driver))())

    def bytes(self, kind: str) -> int:
        """Bytes "allocated" now, or so far "transferred" with the host or "moved" by kernels."""
        return self.count(f"{kind}_bytes")

    def launches(self) -> list[Launch]:
        """Return those since the last call."""
        text = ctypes.CFUNCTYPE(ctypes.c_char_p)(("emulated_launches", self._driver))().decode()
        lines = map(str.split, text.splitlines())
        return [Launch(mode, kernel, *map(int, numbers)) for mode, kernel, *numbers in lines]
