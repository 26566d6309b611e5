"""The grids of a multigrid cycle along one axis, and the transfers between them.

A coarse point is a fine one, so any length will do, but the spacing may get uneven at the borders.
Points are counted with a rim: 0 and n + 1 lie on the borders.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Line(NamedTuple):
    positions: Array  # with the rim, in steps of the finest grid
    closed: bool  # no flux passes the borders
    step: int = 1

    @classmethod
    def finest(cls, length: int, closed: bool) -> Line:
        return cls(np.arange(length + 2.0), closed)

    @property
    def length(self) -> int:
        return len(self.positions) - 2


class Transfer:
    """Linear interpolation from every other point of `fine`, or from all of them."""

    def __init__(self, fine: Line, halves: bool) -> None:
        from scipy import sparse

        at, count = fine.positions, fine.length
        self.kept = kept = np.arange(count + 2)
        if halves:
            # Coarse points should lie near a closed border, and a whole step from an open one.
            nearer_first = at[1] - at[0] <= at[-1] - at[-2]
            takes_first = fine.closed == (count % 2 == 1 or not nearer_first)
            self.kept = kept = np.r_[0, np.arange(2 - takes_first, count + 1, 2), count + 1]
        self.coarse = Line(at[kept], fine.closed, fine.step * (1 + halves))
        inner = slice(1, -1) if fine.closed else slice(None)
        places = np.interp(at, at[kept][inner], np.arange(len(kept))[inner])
        self._below = below = np.minimum(places.astype(np.intp), len(kept) - 2)
        self._share = share = places - below
        points, shape = np.arange(count + 2), (len(kept), count + 2)
        weights = np.r_[1 - share, share], (np.r_[below, below + 1], np.r_[points, points])
        self.gathering = sparse.csr_array(weights, shape)
        # An edge's share in the energy of the coarse edge that it lies in.
        self.stiffening = sparse.csr_array((np.diff(places) ** 2, (below[:-1], points[:-1])), shape)

    def interpolation(self, first: int, end: int, origin: int) -> tuple[NDArray[Any], Array]:
        """Return Taps for the fine points [first, end), from coarse ones that start at `origin`.

        All three count without the rim.
        """
        share = self._share[first + 1 : end + 1]
        weights = np.stack([1 - share, share, 0 * share], 1)
        return self._below[first + 1 : end + 1] - 1 - origin, weights

    def restriction(self, first: int, end: int, origin: int) -> tuple[NDArray[Any], Array]:
        """Likewise for coarse points. This is full weighting: the interpolation's transpose."""
        coarse = np.arange(first + 1, end + 1)[:, None]
        fine = self.kept[coarse] + np.arange(-1, 2)
        below, share = self._below[fine], self._share[fine]
        weights = (below == coarse) * (1 - share) + (below + 1 == coarse) * share
        weights[(fine == 0) | (fine == self.kept[-1])] = 0
        return fine[:, 0] - 1 - origin, weights

    def coarse_range(self, first: int, end: int) -> tuple[int, int]:
        """Return the coarse points that lie among these fine ones."""
        low, high = np.searchsorted(self.kept, [first + 1, end + 1]) - 1
        return int(low), int(high)


def transfers(lines: list[Line], stiffness: list[float]) -> list[Transfer]:
    """A smoother helps only along strong edges, so only those axes are halved."""
    strengths = [
        k / line.step**2 * (line.length > 1) for line, k in zip(lines, stiffness, strict=True)
    ]
    strongest = max(strengths)
    return [
        Transfer(line, strength > strongest / 2)
        for line, strength in zip(lines, strengths, strict=True)
    ]
