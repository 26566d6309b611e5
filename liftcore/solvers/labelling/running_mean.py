"""Averages a relaxation's iterates, which circle the optimum of a linear programme."""

from __future__ import annotations

from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.iterates import Iterates

SAMPLES, SHORTEST_STRIDE = 10, 8

# Of all iterations so far, the share that one mean spans.
WINDOW = 0.2


class RunningMean:
    def __init__(self, iterates: Iterates) -> None:
        self.iterates, self._count = iterates.twin(), 0

    @classmethod
    def if_it_fits(cls, backend: LabellingBackend, iterates: Iterates) -> RunningMean | None:
        try:
            backend.require_memory(iterates.data.nbytes, "a mean of the iterates", "")
        except MemoryError:
            return None
        return cls(iterates)

    def stride(self, iterations: int) -> int:
        return max(round(WINDOW * iterations / SAMPLES), SHORTEST_STRIDE)

    def add(self, iterates: Iterates) -> int:
        """Once the mean is complete, return how many roundings can have lengthened its duals."""
        count, self._count = self._count + 1, 0  # an interruption starts the mean anew
        self.iterates.blend(iterates, 1 - 1 / count)
        self._count = count % SAMPLES
        return 0 if self._count else 2 * SAMPLES
