"""Reads the costs of a problem some rows at a time, and opens strips on them."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.runtime.cpu import aligned_zeros
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CELLS_PER_CALL, CostStrips
from liftcore.solvers.labelling.inputs import CostScan
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.parts import part_of
from liftcore.solvers.lifting.strip import Strip

CHANGED = "cost has changed since this solver was built: its rows must be the same at each reading"


class StripSource:
    """`problem` has no costs, and `cost` has those of this rank's own rows.

    A strip has at most `rows` rows of its own. `open` starts the solve of one.
    """

    def __init__(
        self,
        problem: LabelProblem,
        cost: CostStrips,
        rows: int,
        open: Callable[[LabelProblem], Strip],
    ) -> None:
        self.problem, self._cost, self.rows, self.open = problem, cost, rows, open
        self.height, self.row_pixels = problem.lengths[-1], problem.axes[-1].stride
        shape = min(rows + 2, self.height), *cost.shape[1:]
        self._buffer = aligned_zeros(int(np.prod(shape)), problem.cost.dtype).reshape(shape)
        self._checksums: NDArray[np.uint32] | None = None
        self._own, self._halos = slice(0, self.height), [None, None]
        if (slab := problem.slab) is not None:
            self._own, ends = slab.own, np.empty((2, slab.depth, *shape[1:]), problem.cost.dtype)
            cost._read(0, ends[0])
            cost._read(cost.shape[0] - slab.depth, ends[1])
            with slab.ranks.swapping(*ends) as self._halos:
                pass

    def pixels_of(self, rows: range) -> slice:
        return slice(rows.start * self.row_pixels, rows.stop * self.row_pixels)

    def _read(self, rows: range) -> NDArray[Any]:
        cost, own = self._buffer[: len(rows)], self._own
        above, below = (min(max(end - rows.start, 0), len(rows)) for end in (own.start, own.stop))
        if above < below:
            self._cost._read(rows.start + above - own.start, cost[above:below])
        halos: Any = self._halos
        if above:
            cost[:above] = halos[0][rows.start :][:above]
        if below < len(rows):
            cost[below:] = halos[1][rows.start + below - own.stop : rows.stop - own.stop]
        return cost

    def _checksums_of(self, cost: NDArray[Any]) -> NDArray[np.uint32]:
        if self._cost._steady:
            return np.zeros(len(cost), np.uint32)
        return np.fromiter(map(zlib.crc32, cost), np.uint32, len(cost))

    def window(self, rows: range) -> LabelProblem:
        """Return the problem on some rows. Its costs last until the next call."""
        cost, part = self._read(rows), slice(rows.start, rows.stop)
        if self._checksums is not None and np.any(
            self._checksums_of(cost) != self._checksums[part]
        ):
            raise ValueError(CHANGED)
        return part_of(self.problem, part, cost)

    def scan(self, backend: LabellingBackend) -> CostScan:
        """Go through all rows, in pieces that stay in the cache."""
        cheapest, checksums, whole = backend.new_labelling(self.problem), [], True
        step = min(max(CELLS_PER_CALL // self._buffer[0].size, 2), len(self._buffer))
        own = self._own
        for first, end in (own.start, own.stop), (0, own.start), (own.stop, self.height):
            for start in range(first, end, step):
                window = self.window(rows := range(start, min(start + step, end)))
                assert window.least is not None
                cheapest[self.pixels_of(rows)] = backend.scan_costs(window, window.least)[0]
                if first == own.start:  # a halo's costs are refused by their own rank
                    least = window.least.reshape(window.cost.shape[:-1])
                    grid_inputs.refuse_bad_costs(window.cost, least, first_row=start - first)
                checksums.append((start, self._checksums_of(window.cost)))
                whole = whole and backend.costs_are_whole(window)
        self._checksums = np.concatenate([each for _, each in sorted(checksums)])
        assert self.problem.least is not None
        return CostScan(cheapest, self.problem.least, are_whole=lambda: whole)
