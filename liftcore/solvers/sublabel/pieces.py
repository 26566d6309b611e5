"""A cost that is given by formulas instead of samples."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class QuadraticPieces:
    """The cost ``a * u**2 + b * u + c`` on each interval between two labels, for `SublabelLifting`.

    Where two pieces meet, the lower one counts.

    Parameters
    ----------
    a, b, c
        They broadcast to the grid's axes and then an axis for the intervals, which has length one
        if all intervals share a formula. `a` is not negative, and ``c = +inf`` forbids an interval.

    Examples
    --------
    >>> data = np.array([[0.2], [0.8]])  # the cost is (u - data)**2
    >>> cost = lc.QuadraticPieces(1, -2 * data, data**2)
    >>> lc.SublabelLifting(cost, lc.TV(0.2), [0, 1]).solve(1e-6).solution.round(2)
    array([0.3, 0.7])
    """

    a: ArrayLike
    b: ArrayLike
    c: ArrayLike
