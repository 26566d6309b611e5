"""The sweeps of TRW-S in floating point, for terms that are read from a table: all but TV."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.message_passing import CURVED, CURVED_BACKOFF, NONCONVEX, Tilt
from liftcore.solvers.labelling.pair_term import PairTerm
from liftcore.solvers.lifting.messages import MessageScale
from liftcore.solvers.lifting.pair_tables import table_length
from liftcore.solvers.lifting.sweeps import IntegerSweeps, label_step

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


def table_bytes(axes: int, values: NDArray[np.float64], term: PairTerm) -> int:
    """Return the pair tables' bytes, with the temporaries that they are made from."""
    even = term.table is None and (len(values) < 2 or label_step(values)[1])
    return (4 * axes + 40) * table_length(len(values), even)


class TableSweeps(IntegerSweeps):
    entry_bytes = 4
    convex_schedule, other_schedule = CURVED, NONCONVEX._replace(backoff=CURVED_BACKOFF)

    def inherit(self, earlier: Any) -> None:
        """Messages above any good energy come from labels that the earlier costs forbade.

        The kernels would keep those labels forbidden, which would make the bound false.
        """
        kept = [] if earlier.messages is None else earlier.messages.current
        if all(on_host(each).max() <= 2 * self.problem.whole_pixels for each in kept):
            super().inherit(earlier)

    def _scale(self, entry_bytes: int) -> MessageScale:
        problem = self.problem
        unit = max(self.incumbent.energy / problem.whole_pixels, SMALLEST_UNIT)
        # The messages stay, unless the first energy was so high that their unit is far off.
        if self.messages is not None and (old := self.messages.scale).unit < STALE_UNIT * unit:
            return MessageScale(entry_bytes, *old[1:])
        # No better labelling pays twice the energy. A seam could not pass on an infinite cost.
        ceiling = math.inf if problem.slab is None else 2 * problem.whole_pixels
        table = problem.term.table
        steps = label_step(problem.values) if table is None else (_usual_entry(table), False)
        return MessageScale(entry_bytes, unit, 1, math.inf, *steps, ceiling)

    def _proven(self, bound: float, scale: MessageScale) -> float:
        # The terms are positive, and are summed along the rows and then across them.
        width, pixels = self.problem.whole_lengths[0], self.problem.whole_pixels
        additions = 4 * (width + pixels // width + 64)
        return float(rounding.shrunk((bound - UNDERFLOW * pixels) * scale.unit, additions))

    def _tilt(self, tilt: Tilt, scale: MessageScale) -> float:
        return tilt.size / scale.unit * tilt.multiple * TILT_SHARE

    def _rounding_matters(self, gap: float, tol: float, stuck: bool) -> bool:
        # Huge costs pass through the messages, and take the digits of the small ones.
        energy = self.incumbent.energy
        suspect = self.problem.term.convex or gap > SUSPECT_GAP * energy
        return (stuck and suspect) or gap < 2e-5 * energy
