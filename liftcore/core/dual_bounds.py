"""Turns the sums of a restoration's dual point into a proven bound and a gap."""

from __future__ import annotations

import sys


def summing_error(additions: int, size: float) -> float:
    """Bound the rounding of terms totalling `size`, in chains of at most `additions`."""
    return additions * sys.float_info.epsilon * size


def feasible_bound(value: float, overshoot: float) -> float:
    """Return the bound of a dual point that is shrunk until it meets its constraints.

    The dual's value is concave, and not negative at zero, so it shrinks by no more than the point.
    """
    return value / (1 + overshoot + 1e-14)


def relative_gap(energy: float, bound: float, negligible: float) -> float:
    return 0.0 if energy <= negligible else max(1 - bound / energy, 0)
