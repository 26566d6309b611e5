"""A cost that is given by formulas instead of samples."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class QuadraticPieces:
    """The cost ``a * u**2 + b * u + c`` on each interval between two labels, for `SublabelLifting`.

    The three broadcast to the grid's axes and then an axis for the intervals, which has length one
    if all intervals share a formula. `a` is not negative, and ``c = +inf`` forbids an interval.
    Where two pieces meet, the lower one counts.
    """

    a: ArrayLike
    b: ArrayLike
    c: ArrayLike
