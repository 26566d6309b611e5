"""Where all energies are whole numbers, a gap below one proves the optimum.

A term such as ``s**2 / 2`` makes them multiples of a smaller power of two, their *quantum*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.loop import Figures
from liftcore.solvers.labelling.pair_term import PairTerm, Penalty
from liftcore.solvers.labelling.shared_grid import SharedGrid

# A finer quantum is an accident of rounding.
FINEST_QUANTUM = 2.0**-12

# Of uneven labels, whose pairs are all looked at.
MOST_LABELS = 1024

# The most by which rounding moves an energy, as a share of it.
ENERGY_ERROR = rounding.error(1.0, 64)


def quantum_of(numbers: Any) -> float:
    """Return the largest power of two that divides them all."""
    fractions, exponents = np.frexp(numbers[numbers != 0])
    digits = np.ldexp(np.abs(fractions), 53).astype(np.int64)
    return float(np.ldexp(digits & -digits, exponents - 53).min(initial=math.inf))


def _distances(values: NDArray[np.float64]) -> NDArray[np.float64] | None:
    if np.ptp(np.diff(values, prepend=2 * values[0] - values[:2][-1])) == 0:
        return np.asarray(values - values[0])
    return np.abs(values[:, None] - values) if len(values) <= MOST_LABELS else None


def _term_quantum(grid: SharedGrid, term: PairTerm, values: NDArray[np.float64]) -> float:
    if term.penalty is Penalty.LIPSCHITZ:
        return math.inf
    if (distances := _distances(values)) is None or not term.exact:
        return 0.0
    quanta = []
    for axis in grid.axes:
        prices = term.of_slopes(1, distances / axis.spacing) if term.table is None else term.table
        prices = np.append(prices, term.offset)
        factors = quantum_of(axis.weight.ravel()), quantum_of(prices)
        quanta.append(math.inf if math.inf in factors else math.prod(factors))
    return min(quanta)


def _term_is_exact(grid: SharedGrid, term: PairTerm, values: NDArray[np.float64]) -> bool:
    """Tell whether no rounding goes into the term's values. 1 / 0.1 is whole only by rounding."""
    if term.penalty is Penalty.LIPSCHITZ:
        return True
    divisors = [term.epsilon or 1.0, *(axis.spacing for axis in grid.axes)]
    if any(math.frexp(divisor)[0] != 0.5 for divisor in divisors):
        return False
    span = float(values[-1] - values[0])
    for axis in grid.axes:
        kinks = [at for at in (term.epsilon * axis.spacing, term.limit * axis.spacing) if at < span]
        if span > 2**24 * quantum_of(np.append(values, kinks)):  # a square may then round
            return False
    return True


class WholeNumberProof:
    """`values` has each channel's labels. `costs_are_whole` is None if answers are not labels."""

    def __init__(
        self,
        grid: SharedGrid,
        values: Sequence[NDArray[np.float64]],
        costs_are_whole: Callable[[], bool] | None,
    ) -> None:
        self._grid, self._term, self._values = grid, grid.term, values
        self._costs_are_whole = costs_are_whole if grid.separable else None
        self._quantum: float | None = None
        self._holds = self._exact = False
        self._energy = 0.0

    def observe(self, energy: float, bound: float) -> None:
        """Both leave out the least costs. All ranks must call this together."""
        gap = energy - bound + ENERGY_ERROR * energy
        if not gap < 1 or (costs_are_whole := self._costs_are_whole) is None:
            return
        if self._quantum is None:  # few solves come this far, so it has waited
            own, exact = self._grid.term_quantum() or self._term_quantum()
            quantum = self._grid.over_ranks(min, min(own, 1.0))
            whole = quantum >= FINEST_QUANTUM and self._grid.over_ranks(all, costs_are_whole())
            self._quantum = quantum if whole else -math.inf
            self._exact = self._grid.over_ranks(all, exact)
        self._holds, self._energy = gap < self._quantum, energy

    def _term_quantum(self) -> tuple[float, bool]:
        shared = [(self._grid, self._term, values) for values in self._values]
        return min(_term_quantum(*each) for each in shared), all(
            _term_is_exact(*each) for each in shared
        )

    def applied(self, figures: Figures, floor_error: float) -> Figures:
        """Close the gap if the proof holds. A floor within half a quantum of the truth is exact."""
        if not self._holds:
            return figures
        assert self._quantum is not None
        bound = figures.energy
        if not (self._exact and floor_error < self._quantum / 2):
            bound -= floor_error + ENERGY_ERROR * self._energy
        return figures._replace(lower_bound=bound, gap=0.0, residual=0.0)
