"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Status = Literal["converged", "max_iter", "time_limit", "stopped"]
Reason = Literal["gap", "relaxation", "estimate"]


class ConvergenceWarning(UserWarning):
    """A solve ended far from its tolerance, though the caller had set no limit to cause that.

    Examples
    --------
    To stop a program that would otherwise go on with an unfinished answer:

    >>> import warnings
    >>> warnings.simplefilter("error", lc.ConvergenceWarning)
    """


class Record(NamedTuple):
    """One evaluation in a result's history."""

    iteration: int
    seconds: float
    energy: float
    lower_bound: float | None
    gap: float | None
    residual: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """An answer, and how far from the global optimum it can be.

    docs/start/certificates.md says how to read it, and docs/theory/foundations.md why it is true.

    Attributes
    ----------
    solution
        The answer, in the user's units.
    indices
        From a labelling solver, the indices of the labels in `solution`, as integers, with -1
        outside the mask. Otherwise None.
    energy
        The documented objective at the solver's answer, summed in float64.
    lower_bound
        No answer has a lower energy than this. None where the method gives no bound.
    gap
        ``(energy - lower_bound) / (energy - floor)``, where the floor is the sum of each pixel's
        least cost. None without a bound.
    relaxed_energy, relaxed_bound
        Where the convex relaxation is not tight, its objective at the best relaxed point and a
        bound on it; else None. The second is `lower_bound` too, wherever the relaxation is known
        to lie below the energy.
    residual
        What `tol` is held against: `gap`, or the same ratio for the relaxed pair if that is less.
        A restoration whose bound lags or is missing has an estimate here.
    status
        "converged", "max_iter", "time_limit" or "stopped".
    reason
        Why the solve counts as converged, and None if it does not. "gap": the answer is proven to
        be within `tol`. "relaxation": the convex relaxation is solved to `tol`, and its rounding
        has the wider `gap`. "estimate": the solve has stopped gaining, which proves nothing.
    iterations, seconds
        Totals for the solver, over all calls of ``solve`` and including its set-up.
    device
        Where the solver ran.
    history
        A named tuple (iteration, seconds, energy, lower_bound, gap, residual) for each evaluation.

    Examples
    --------
    >>> result = lc.Lifting([[0, 3], [2, 0]], lc.Potts(1)).solve()
    >>> result.status, result.reason, result.energy, result.lower_bound, result.gap
    ('converged', 'gap', 1.0, 1.0, 0.0)
    """

    solution: NDArray[np.float64] = field(repr=False)
    indices: NDArray[np.int32] | None = field(default=None, repr=False)
    energy: float
    lower_bound: float | None
    gap: float | None
    relaxed_energy: float | None
    relaxed_bound: float | None
    residual: float
    status: Status
    reason: Reason | None = None
    iterations: int
    seconds: float
    device: str
    history: tuple[Record, ...] = field(repr=False)
