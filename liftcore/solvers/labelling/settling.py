"""Notices when a gap has stopped shrinking, as it may where a relaxation is not tight."""

from __future__ import annotations

import bisect
import math

# A shorter run says too little.
LEAST_ITERATIONS = 40

# Shares of the gap that were closed during the later half of the run.
SLOW, NEGLIGIBLE = 0.05, 0.005

# Roundings keep finding small gains by luck, and a bound may creep on for ever. Beyond these
# numbers of iterations, each must gain more to count.
ENERGY_PATIENCE, BOUND_PATIENCE = 150, 500


class Settling:
    def __init__(self) -> None:
        self._iterations, self._figures = [0], [(math.inf, 0.0)]

    def observe(self, iterations: int, energy: float, bound: float) -> None:
        self._iterations.append(self._iterations[-1] + iterations)
        self._figures.append((energy, bound))

    def open_share(self) -> float:
        """Estimate the share of the gap that more iterations can close.

        While the gap falls briskly that is all of it. After that it is the share that the later
        half of the run has closed, which is enough for any convergence as quick as 1 / iterations.
        """
        done, (energy, bound) = self._iterations[-1], self._figures[-1]
        if done < LEAST_ITERATIONS or not energy > bound:
            return 1.0
        energy_then, bound_then = self._figures[bisect.bisect(self._iterations, done // 2) - 1]
        fall = (energy_then - energy) / max(done / ENERGY_PATIENCE, 1) ** 2
        rise = (bound - bound_then) / max(done / BOUND_PATIENCE, 1) ** 2
        closed = (fall + rise) / (energy - bound)
        return 1.0 if not closed < SLOW else closed if closed > NEGLIGIBLE else 0.0
