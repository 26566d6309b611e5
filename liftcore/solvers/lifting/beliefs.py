"""Adds up the messages that each pixel receives, for its min-marginals.

An edge keeps only its latest message, which after an iteration is the backward sweep's. The forward
ones come from one more sweep, into buffers of their own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.solvers.labelling.problem import LabelProblem

Places = NDArray[np.int64]  # (x, y or z, pixel)

CELLS_PER_STRIP = 2**20
FORBIDDEN = 1e30  # as in message_units.hpp


def _places(problem: LabelProblem, pixels: NDArray[np.int64]) -> Places:
    places = np.zeros((3, len(pixels)), np.int64)
    for place, axis in zip(places, problem.axes, strict=False):
        place[:] = pixels // axis.stride % axis.length
    return places


class ReadableMessages(ABC):
    @abstractmethod
    def _swept_forward(self) -> AbstractContextManager[None]:
        """Within the block, the current messages are those of a forward sweep."""

    @abstractmethod
    def _messages_to(self, places: Places, axis: int, forward: bool) -> NDArray[Any]:
        """Return what the latest sweep has sent to some pixels along an axis, as it is stored."""

    @abstractmethod
    def messages_at(self, places: Places, axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return those on the edges after some pixels, and whether each was sent to its pixel."""

    def from_next(self, problem: LabelProblem, pixels: range, axis: int) -> NDArray[np.float64]:
        """Return what some pixels receive from their next neighbours along an axis, in units."""
        places = _places(problem, np.array(pixels))
        stored, arrived = self.messages_at(places, axis)
        if not arrived.all():
            with self._swept_forward():
                stored = np.where(arrived[:, None], stored, self.messages_at(places, axis)[0])
        if problem.tabulated:
            return stored.astype(np.float64)
        return np.cumsum(np.pad(stored, [(0, 0), (1, 0)]), 1, dtype=np.float64)

    def received(self, problem: LabelProblem) -> NDArray[np.float64]:
        total = np.zeros((problem.pixels, len(problem.values)))
        # Integer messages are stored as the differences between neighbouring labels.
        stored = total if problem.tabulated else total[:, 1:]
        self._add(problem, stored, forward=False)
        with self._swept_forward():
            self._add(problem, stored, forward=True)
        if not problem.tabulated:
            return np.cumsum(total, 1, out=total)
        total[total > FORBIDDEN / 2] = np.inf
        return total

    def _add(self, problem: LabelProblem, total: NDArray[np.float64], forward: bool) -> None:
        strip = max(CELLS_PER_STRIP // len(problem.values), 1)
        for start in range(0, problem.pixels, strip):
            places = _places(problem, np.arange(start, min(start + strip, problem.pixels)))
            for index in range(len(problem.axes)):
                total[start : start + strip] += self._messages_to(places, index, forward)
