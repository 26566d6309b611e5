"""The rule for when a solve has stopped making progress: see docs/theory/foundations.md.

A solve that converges at least as fast as 1 / iterations will gain no more than it has gained in
the later half of its run. That gain is the estimate of what is left. It proves nothing.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

# A gain below this share of the gap counts as none.
NEGLIGIBLE_GAIN = 0.005

# Roundings keep finding small gains by luck, and a bound may creep on for ever. Beyond these
# numbers of iterations, each must gain more to count.
ENERGY_PATIENCE, BOUND_PATIENCE = 150, 500


def relative_gap(energy: float, bound: float, negligible: float) -> float:
    """Return the gap as a share of the energy, or 0 if that is only rounding."""
    return 0.0 if energy <= negligible else max(1 - bound / energy, 0.0)


class Evaluation(NamedTuple):
    iterations: int  # since the start
    energy: float
    bound: float | None


@dataclass
class Progress:
    """The course of a solve."""

    # A shorter run says too little.
    least_iterations: int = 40
    # Gains count from this share of the iterations on, but over no more than `span` of them.
    since: float = 0.5
    span: float = math.inf
    # A gain of this share of the gap says that the gap is still closing.
    brisk_gain: float = 0.05
    _course: list[Evaluation] = field(default_factory=list, init=False)

    def observe(self, iterations: int, energy: float, bound: float | None = None) -> None:
        """Add an evaluation. A method whose bound lags behind its iterates gives none."""
        self._course.append(Evaluation(iterations, energy, bound))

    def estimate(self, energy: float, slack: float = 0.0) -> float:
        """Return the share of `energy` that is left to gain, or infinity if it is too soon to say.

        `slack` is what the method knows to be left, even if its energy has stopped changing.
        """
        done, _, bound = self._course[-1] if self._course else (0, 0, None)
        if done < self.least_iterations:
            return math.inf
        start = max(self.since * done, done - self.span)
        first = bisect.bisect(self._course, start, key=lambda each: each[0]) - 1
        if first < 0:
            return math.inf
        _, energies, bounds = zip(*self._course[first:], strict=True)
        gain = max(energies) - min(energies)
        if bound is not None:
            gain /= max(done / ENERGY_PATIENCE, 1) ** 2
            gain += (bound - bounds[0]) / max(done / BOUND_PATIENCE, 1) ** 2
            if not gain < self.brisk_gain * (energy - bound):
                return math.inf
            gain *= gain > NEGLIGIBLE_GAIN * (energy - bound)
        return float(gain + max(slack, 0)) / energy
