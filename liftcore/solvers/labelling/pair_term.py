"""What a regulariser charges for the labels of two neighbours, apart from its weight."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.regularizers import (
    TV,
    BoundaryLength,
    Huber,
    Lipschitz,
    Pairwise,
    Potts,
    Quadratic,
    Regularizer,
    TruncatedLinear,
    TruncatedQuadratic,
)

# No slope reaches it. An infinite limit would make the term count as convex.
FARTHEST_LIMIT = 1e300


class Penalty(enum.IntEnum):
    TOTAL_VARIATION = 0
    QUADRATIC = 1
    HUBER = 2
    LIPSCHITZ = 3
    TABLE = 4
    CANDIDATES = 5


PENALTIES: dict[type, Penalty] = {
    TV: Penalty.TOTAL_VARIATION,
    Quadratic: Penalty.QUADRATIC,
    Huber: Penalty.HUBER,
    Lipschitz: Penalty.LIPSCHITZ,
    Potts: Penalty.TOTAL_VARIATION,  # of the label indices, truncated at 1
    TruncatedLinear: Penalty.TOTAL_VARIATION,
    TruncatedQuadratic: Penalty.QUADRATIC,
    Pairwise: Penalty.TABLE,
}


class PairTerm(NamedTuple):
    """See penalty_of() and pair_term() in csrc/labelling/energy_math.hpp."""

    penalty: Penalty = Penalty.TOTAL_VARIATION
    epsilon: float = 0.0
    limit: float = math.inf  # steeper slopes cost no more
    table: NDArray[np.float64] | None = None  # its least entry is 0
    offset: float = 0.0  # what the user's table has above that one
    exact: bool = True  # whether taking that off has rounded nothing
    candidates: NDArray[np.int16] | None = None  # (pixel, coordinate, label): what labels stand for

    @property
    def convex(self) -> bool:
        return self.limit == math.inf and self.table is None

    @property
    def tabulated(self) -> bool:
        """Whether messages read the term from a table, in floating point. TV needs none."""
        return self.penalty is not Penalty.TOTAL_VARIATION

    def of_slopes(self, weight: Any, slopes: NDArray[np.float64]) -> Any:
        if self.penalty is Penalty.LIPSCHITZ:
            return np.where(slopes > weight * (1 + 1e-9), np.inf, 0)
        if self.penalty is Penalty.HUBER:
            knee = np.minimum(slopes, self.epsilon)
            return weight * (knee / self.epsilon * (slopes - knee / 2))
        slopes = np.minimum(slopes, self.limit)
        return weight * (slopes**2 / 2 if self.penalty is Penalty.QUADRATIC else slopes)


def on_indices(regularizer: Regularizer) -> bool:
    """Tell whether the labels' values and the spacing play no part in it."""
    return isinstance(regularizer, Potts | Pairwise)


def pair_term(regularizer: Regularizer, takes: Sequence[type], labels: int) -> PairTerm:
    penalty = PENALTIES[checks.one_of_kinds("regularizer", regularizer, takes)]
    if isinstance(regularizer, Huber):
        return PairTerm(penalty, epsilon=float(regularizer.epsilon))
    if isinstance(regularizer, TruncatedLinear | TruncatedQuadratic):
        return PairTerm(
            penalty, limit=min(checks.number("limit", regularizer.limit), FARTHEST_LIMIT)
        )
    if not isinstance(regularizer, Pairwise):
        unordered = isinstance(regularizer, Potts | BoundaryLength)
        return PairTerm(penalty, limit=1.0 if unordered else math.inf)
    table = np.array(checks.finite_array("table", regularizer.table), np.float64, order="C")
    if table.shape != (labels, labels):
        raise ValueError(
            f"table must have a row and a column for each of the {labels} labels, got shape "
            f"{table.shape}"
        )
    checks.refuse("table", table, np.abs(table) > 1e100, "at most 1e100 in size")
    offset = float(table.min())
    exact = not refuse_lost_digits(table, np.array(offset))
    return PairTerm(penalty, table=table - offset, offset=offset, exact=exact)


def refuse_lost_digits(table: NDArray[np.float64], least: NDArray[np.float64]) -> bool:
    """Raise if taking the least entries out would swamp the others. Tell if it rounds any."""
    table = np.where(table < np.inf, table, least)
    lost = np.abs(table - least + least - table)
    if not lost.any():
        return False
    usual = np.quantile(np.abs(table[table != 0]), 0.25, method="lower")
    if np.any((least < 0) & (lost > 1e-9 * np.maximum(np.abs(table), usual))):
        raise ValueError(
            f"table has an entry of {least.min():g}, beside which float64 loses the others' "
            "digits: to force a pair, raise the other entries instead"
        )
    return True
