"""Arithmetic that rounds down, for every number that goes into a bound.

An allowance is a count of roundings, each of one machine epsilon. docs/theory/foundations.md has
the rules, and csrc/common/rounding.hpp is the kernels' counterpart.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Number = TypeVar("Number", float, NDArray[Any])


@functools.cache
def _epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def error(size: Number, roundings: float, dtype: Any = np.float64) -> Number:
    """Return the most by which so many roundings move a sum whose terms total `size`."""
    return roundings * _epsilon(dtype) * size  # type: ignore[no-any-return]


def shrunk(value: Number, roundings: float, dtype: Any = np.float64) -> Number:
    """Move a product, or a sum of like signs, towards 0 by the most that it has been rounded."""
    return value * (1 - error(1.0, roundings, dtype))  # type: ignore[no-any-return]


def grown(value: Number, roundings: float, dtype: Any = np.float64) -> Number:
    return shrunk(value, -roundings, dtype)


def sum_below(terms: Iterable[float]) -> float:
    """Return a number that is at most their sum, even if each has been rounded a few times."""
    terms = list(terms)
    return math.fsum(terms) - error(math.fsum(map(abs, terms)), 5)


def feasible_bound(value: float, overshoot: float) -> float:
    """Return the bound of a dual point that is shrunk until it meets its constraints.

    The dual's value is concave, and not negative at zero, so it shrinks by no more than the point.
    """
    return value / grown(1 + overshoot, 48)
