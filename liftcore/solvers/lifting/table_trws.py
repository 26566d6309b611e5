"""Terms that are read from a table, by TRW-S in floating point: all anisotropic ones but TV."""

from __future__ import annotations

import math
import sys

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT
from liftcore.solvers.labelling.pair_term import PairTerm
from liftcore.solvers.lifting.buffers import MessageScale
from liftcore.solvers.lifting.pair_tables import table_length
from liftcore.solvers.lifting.trws import Trws, label_step

# More than subnormal numbers, whose rounding is not relative, can add to a pixel's bound.
UNDERFLOW = 1e-30

# Of the tilt for TV: a smooth term holds a label less firmly.
TILT_SHARE = 0.1

STALE_UNIT = 1e12

# Of the energy. Under a term that is not convex, a narrower gap is put down to the relaxation.
SUSPECT_GAP = 0.02


def _usual_entry(table: NDArray[np.float64]) -> float:
    """A low one, since huge entries that stand for forbidden pairs may be the majority."""
    return float(np.quantile(table[table > 0], 0.05, method="lower")) if table.any() else 1.0


class TableTrws(Trws):
    first_entry_bytes = 4

    @staticmethod
    def table_bytes(axes: int, values: NDArray[np.float64], term: PairTerm) -> int:
        """Return the pair tables' bytes, with the temporaries that they are made from."""
        even = term.table is None and (len(values) < 2 or label_step(values)[1])
        return (4 * axes + 40) * table_length(len(values), even)

    def _scale(self, entry_bytes: int) -> MessageScale:
        unit = max(self._incumbent.energy / self._problem.whole_pixels, SMALLEST_UNIT)
        # The messages stay, unless the first labelling was so dear that their unit is far off.
        if self._buffers is not None and self._buffers.scale.unit < STALE_UNIT * unit:
            return self._buffers.scale._replace(entry_bytes=entry_bytes)
        # No better labelling pays twice the energy. A seam could not pass on an infinite cost.
        ceiling = math.inf if self._problem.slab is None else 2 * self._problem.whole_pixels
        table = self._problem.term.table
        steps = label_step(self._problem.values) if table is None else (_usual_entry(table), False)
        return MessageScale(entry_bytes, unit, 1, math.inf, *steps, ceiling)

    def _proven(self, bound: float, scale: MessageScale) -> float:
        # The terms are positive, and are summed along the rows and then across them.
        width, pixels = self._problem.whole_lengths[0], self._problem.whole_pixels
        summing = 4 * (width + pixels // width + 64) * sys.float_info.epsilon
        return (bound - UNDERFLOW * pixels) * scale.unit * (1 - summing)

    def _tilt_in_units(self, size: float, lean: float, scale: MessageScale) -> float:
        return size / scale.unit * lean * TILT_SHARE

    def _short_of_digits(self, scale: MessageScale, tol: float) -> bool:
        # Huge costs pass through the messages, and take the digits of the small ones.
        suspect = self._problem.term.convex or self._gap() > SUSPECT_GAP * self._incumbent.energy
        return (self._stuck() and suspect) or self._gap() < 2e-5 * self._incumbent.energy
