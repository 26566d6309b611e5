"""Checks a wrapped phase, and says how far each of its pixels can be trusted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.tasks import scales
from liftcore.tasks.unwrap.phase_trend import TURN, Map

# A pixel without signal still follows its own phase a little.
LEAST_TRUST = 0.01
HIGHEST_COHERENCE = 0.99


def _period(values: NDArray[Any]) -> float | None:
    """Return the period at which `values` wrap, if that is clear."""
    known = values[np.isfinite(values)]
    span = float(known.max()) - float(known.min()) if known.size else 0.0
    if 0.9 * TURN < span < 1.01 * TURN:
        return TURN
    if span == 0:
        return None
    steps = np.concatenate(
        [np.abs(np.diff(values * 1.0, axis=a)).ravel() for a in range(values.ndim)]
    )
    # Unlike a step's, the values beside a wrap reach both ends, and fill the range between.
    varied = known[known != 0]  # a blank background says nothing
    filled = np.histogram(varied, 8)[0].min() > 0.01 * varied.size
    wraps = np.count_nonzero(steps > 0.9 * span)
    if not filled or wraps < max(1e-3 * varied.size, 4):
        return None
    if span < TURN and wraps < np.count_nonzero(np.abs(steps - span / 2) < 0.1 * span):
        return None  # it may be noise in radians
    if span < 100 or np.any(known != np.rint(known)):
        return span
    power = 2.0 ** math.ceil(math.log2(span))  # scanners store a turn as so many bits
    return power if span > 0.98 * power else span + 1


def likely_period(values: NDArray[Any], inside: Any = True) -> float | None:
    """Return the period at which `values` wrap, if that is clearly not a turn.

    A mask can hide all wraps, so it only counts if the whole says nothing.
    """
    whole = np.where(scales.usual_range(values).excludes(values), np.nan, values)
    period = _period(whole) or (
        None if np.all(inside) else _period(np.where(inside, whole, np.nan))
    )
    return None if period == TURN else period


def _beside(name: str, value: object, inside: NDArray[np.bool_]) -> Map:
    """NaN counts as no signal."""
    array = checks.holed_array(name, value)
    if array.shape != inside.shape:
        raise ValueError(f"{name} must have wrapped's shape {inside.shape}, got {array.shape}")
    return checks.weights(name, np.where(inside & ~np.isnan(array), array, 0)).astype(np.float64)


def trust_of(inside: NDArray[np.bool_], magnitude: object, coherence: object) -> Map:
    """Return the inverse of the phase's deviation, from 0 to 1, which the best tenth reaches."""
    signal = np.ones(inside.shape) if magnitude is None else _beside("magnitude", magnitude, inside)
    if coherence is not None:
        gamma = _beside("coherence", coherence, inside)
        checks.refuse("coherence", gamma, gamma > 1.001, "from 0 to 1")
        gamma = np.minimum(gamma, HIGHEST_COHERENCE)
        signal *= gamma / np.sqrt(1 - gamma * gamma)
    signal *= inside
    if not signal.any():
        return inside.astype(np.float64)
    strong = np.quantile(scales.usual_values(signal[signal > 0]), 0.9)
    return np.asarray(inside * np.maximum(np.minimum(signal, strong) / strong, LEAST_TRUST))
