"""Solvers start with short numbers, which are faster, and widen them when the tolerance asks."""

from __future__ import annotations

import math
from typing import Protocol

from liftcore.core.loop import warn_caller

# The inverse of a unit must be finite.
SMALLEST_UNIT = 1e-300


class HasMemory(Protocol):
    def require_memory(self, needed: int, what: str, advice: str) -> None: ...


def can_widen(backend: HasMemory, extra_bytes: int) -> bool:
    """Tell whether memory allows wider numbers, and warn if not."""
    try:
        backend.require_memory(
            extra_bytes, "the precision for this tol", "the solve may not reach it"
        )
    except MemoryError as error:
        warn_caller(str(error))
        return False
    return True


class StallWatch:
    """Notices when a gap has not fallen by a tenth for some iterations."""

    def __init__(self, iterations: int) -> None:
        self._patience = iterations
        self.reset()

    def reset(self) -> None:
        self._gap, self._waited = math.inf, 0

    def observe(self, iterations: int, gap: float) -> None:
        self._waited += iterations
        if gap < 0.9 * self._gap:
            self._gap, self._waited = gap, 0

    @property
    def stalled(self) -> bool:
        return self._waited >= self._patience
