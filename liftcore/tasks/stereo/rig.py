"""What the pairs so far have told of a rig and of its scene."""

from __future__ import annotations

import numpy as np

from liftcore.tasks.stereo.geometry import FEWEST_MATCHES, Geometry

# The rows' offset is a mean over about this many pairs. If one pair's is more pixels off than the
# second number, the rig has been knocked, and the mean starts again.
AVERAGED_PAIRS, KNOCK = 8, 0.75

# A range stays until the scene needs less than this share of it.
LEAST_USED_SHARE = 0.6

# The labels in a register, of which a part takes as long as the whole.
LABEL_BLOCK = 32


class KnownRig:
    """A single pair gets a new one, which changes nothing."""

    def __init__(self) -> None:
        self._grid: tuple[int, ...] = ()
        self._geometry: Geometry | None = None
        self._pairs = 0
        self.search: range | None = None

    def geometry(self, surveyed: Geometry, grid: tuple[int, ...]) -> Geometry:
        """Join a pair's own geometry with that of the pairs before it."""
        if grid != self._grid:
            self._grid, self._geometry, self.search = grid, None, None
        known = self._geometry
        if len(surveyed.disparities) < FEWEST_MATCHES:
            return surveyed if known is None else surveyed._replace(offsets=known.offsets)
        if known is None or np.abs(surveyed.offsets - known.offsets).mean() > KNOCK:
            known, self._pairs = surveyed, 0
        self._pairs = min(self._pairs + 1, AVERAGED_PAIRS)
        change = (surveyed.offsets - known.offsets) / self._pairs
        self._geometry = surveyed._replace(offsets=known.offsets + change)
        return self._geometry

    def range_for(self, found: range) -> range:
        """Return the range to search, given the one that this pair needs."""
        kept = self.search
        if kept is None or len(found) < LEAST_USED_SHARE * len(kept) - LABEL_BLOCK / 2:
            self.search = found
        elif found.start < kept.start or found.stop > kept.stop:
            start = min(found.start, kept.start)
            count = max(found.stop, kept.stop) - start
            self.search = range(start, min(start + count + -count % LABEL_BLOCK, self._grid[1]))
        assert self.search is not None
        return self.search
