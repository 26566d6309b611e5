"""The driver of all message passing: its momentum, its precision, its rounding and its end.

The kernels are behind `Sweeps`, which stands for one topology, one term and one layout. See
docs/theory/trws.md.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import StallWatch
from liftcore.core.progress import Progress
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.moves import CutMoves
from liftcore.solvers.labelling.problem import Labelling

# The bound also falls by mere rounding, so the momentum does not back off for ever.
MOST_BACKOFFS = 6

# No move can gain more than the gap, so below this many times `tol` none is tried at the end.
GAP_WORTH_MOVES = 3

# Of the energy. A cycle of moves that gains less is the last, however small `tol` is.
LEAST_GAIN = 1e-4

# A batch has at least one in this many of the iterations so far, as a long solve changes slowly.
LATE_BATCHES = 16

# On this few cells, an evaluation takes longer than this many iterations.
FEW_CELLS, TINY_BATCH = 1024, 12


def rising_momentum(iteration: int) -> float:
    """What a long solve has left is flow that must cross wide areas, for which more is better."""
    return (28 if iteration < 48 else 30 if iteration < 80 else 31) / 32


class Schedule(NamedTuple):
    """How the driver treats one kind of term. The defaults are those for TV."""

    # The share of a message's last change that is added, by the iterations since the last restart.
    momentum: Callable[[int], float] = rising_momentum
    # What is left of the momentum after each overshoot.
    backoff: float = 1.0
    # A tilt is a small cost for each label upwards, which breaks ties. Each rounding takes the next
    # of these multiples, so that every undecided region soon meets its right label.
    tilts: Sequence[float] = (1, -1, 0.3, -0.3, 0, 0.03, -0.03)
    # A tilt costs energy itself, so its size is at most these shares of a pixel's gap and energy.
    tilt_of_gap: float = 30
    tilt_of_energy: float = 0.04
    # The iterations without a tenth less gap that count as a stall.
    patience: int = 40
    # The iterations between the roundings, of which the last repeats. By default they follow tol.
    batches: Sequence[int] = ()
    # The cells of about half a second's iterations, after which a callback may want to stop.
    batch_cells: int = 2**29
    # The usual gap after one iteration, if the first rounding is to wait for a tighter `tol`.
    first_gap: float = 0.0
    # How many of the first roundings are taken whole or not at all, as most of their pixels differ.
    unfused: int = 1
    # What tells that a gap which need not close has stopped closing.
    progress: Callable[[], Progress] = Progress
    # Whether a label means the same at each pixel, so that it can expand.
    expands: bool = True

    def momenta(self, ages: range, overshoots: int = 0) -> list[float]:
        """The first two iterations after a restart have no change to go by."""
        share = self.backoff ** min(overshoots, MOST_BACKOFFS)
        return [self.momentum(age) * share * (age >= 2) for age in ages]


# Such terms round better with less momentum, and their bound settles soon anyway. A jump across
# many labels is cheap under them, and a full tilt would cause many.
NONCONVEX = Schedule(lambda _: 25 / 32, tilt_of_gap=0.9, tilt_of_energy=0.0012)

# Under a curved term, too much momentum makes the messages swing ever wider where costs are flat.
CURVED_BACKOFF = 0.85
CURVED = Schedule(lambda _: 20 / 32, CURVED_BACKOFF)


class Tilt(NamedTuple):
    size: float
    multiple: float


class Sweeps(ABC):
    """One problem's messages on one device. Numbers pass in the user's units, less the floor."""

    def __init__(
        self, problem: Any, incumbent: Incumbent, rounding: Labelling, schedule: Schedule
    ) -> None:
        self.problem, self.incumbent = problem, incumbent
        self.rounding, self.schedule = rounding, schedule

    @abstractmethod
    def run(self, momenta: Sequence[float], tilt: Tilt) -> list[float]:
        """Run an iteration for each momentum, of which the last writes `rounding`.

        Return some bounds, which include the best one and end with the latest.
        """

    def offer(self, turn: int) -> None:
        """Give the incumbent the rounding with this number."""
        whole = turn < self.schedule.unfused
        (self.incumbent.offer_whole if whole else self.incumbent.offer)(self.rounding)

    def inherit(self, earlier: Sweeps) -> None:  # noqa: B027
        """Go on from the messages of the same problem with other costs, if they still serve."""

    def short_of_digits(self, gap: float, tol: float, stuck: bool) -> bool:
        """Tell whether wider numbers are possible, and may close more of the gap."""
        return False

    def widen(self) -> Sweeps | None:
        """Return the sweeps that go on in wider numbers, if those fit into memory."""
        return None

    def min_marginals(self) -> list[NDArray[np.float64]]:
        """Return an array (own pixel, label) for each channel."""
        raise NotImplementedError

    def message_from_below(self, pixels: range) -> NDArray[np.float64] | None:
        return None


class MessagePassing(Method):
    """`moves` improve the labelling under a term that is not convex."""

    def __init__(self, sweeps: Sweeps, moves: CutMoves | None = None) -> None:
        super().__init__(sweeps.problem, sweeps.incumbent)
        self.sweeps, self._moves = sweeps, moves
        self.iterations = self._roundings = self._overshoots = 0
        self._tol = 0.0
        # The energy before the latest cycle of expansions that has ended, and before the next one.
        self._expanded_from, self._expanding_from = math.inf, math.inf
        self._restart()

    @property
    def _schedule(self) -> Schedule:
        return self.sweeps.schedule

    def _restart(self) -> None:
        self._since_restart, self._latest_bound = 0, 0.0
        self._stall = StallWatch(self._schedule.patience)
        self._forget_progress()

    def _forget_progress(self) -> None:
        self._progress, self._watched_from = self._schedule.progress(), self.iterations

    @property
    def stalled(self) -> bool:
        return self._stall.stalled

    def enclosure(self) -> None:
        """Messages give no relaxed point."""

    def batch_size(self, tol: float) -> int:
        """Rounding costs a third of an iteration, so it waits while the tolerance is far off."""
        if batches := self._schedule.batches:
            return batches[min(self._roundings, len(batches) - 1)]
        if self.problem.sweep_cells <= FEW_CELLS and not self.problem.is_chain:
            return TINY_BATCH
        left = min(self.residual(), self._estimate())
        if self._since_restart == 0:
            left = 0 if self.iterations else self._schedule.first_gap
        if self.problem.is_chain or left <= tol:
            return 1
        most = self._schedule.batch_cells // max(self.problem.sweep_cells, 1)
        wanted = max(1 + 2 * math.log(left / max(tol, left / 100)), self.iterations / LATE_BATCHES)
        return int(min(wanted, 6, max(most, 2)))

    def advance(self, iterations: int, tol: float) -> int | None:
        if self._moves is not None and self._expansions_are_due(tol):
            if self._expanding_from == math.inf:
                self._expanding_from = self.energy
            if self._moves.expand():
                self._expanded_from, self._expanding_from = self._expanding_from, math.inf
            return 0
        self._pass_messages(iterations, tol)
        return None

    def _expansions_are_due(self, tol: float) -> bool:
        """A solve does not end on an estimate while a cycle of expansions still gains much."""
        if self._moves is None or not self._schedule.expands or self._estimate() > tol:
            return False
        gained = self._expanded_from - self.energy > max(tol, LEAST_GAIN) * self.energy
        return gained and self.residual() > GAP_WORTH_MOVES * tol

    def _pass_messages(self, iterations: int, tol: float) -> None:
        if self._short_of_digits(tol) and (wider := self.sweeps.widen()):
            self.sweeps = wider
            self._restart()
        ages = range(self._since_restart, self._since_restart + iterations)
        bounds = self.sweeps.run(self._schedule.momenta(ages, self._overshoots), self._tilt())
        self.bound = max(self.bound, *bounds)
        self.iterations += iterations
        overshot = bounds[-1] < self._latest_bound
        self._since_restart = 1 if overshot else ages.stop
        self._overshoots += overshot
        self._latest_bound = bounds[-1]
        if self._moves is not None and self._roundings:
            self._moves.observe(iterations, self.bound, self.sweeps.rounding)
        self.sweeps.offer(self._roundings)
        self._roundings, self._tol = self._roundings + 1, tol
        self._stall.observe(iterations, self.energy - self.bound)
        self._progress.observe(self.iterations - self._watched_from, self.energy, self.bound)
        if self._short_of_digits(tol):  # a gap that more digits may close has not settled
            self._forget_progress()

    def _tilt(self) -> Tilt:
        schedule, energy = self._schedule, self.energy
        size = min(schedule.tilt_of_gap * (energy - self.bound), schedule.tilt_of_energy * energy)
        multiple = schedule.tilts[self._roundings % len(schedule.tilts)] if self._roundings else 0
        return Tilt(max(size, 0) / self.problem.whole_pixels, multiple)

    def _estimate(self) -> float:
        """Under a convex term the gap itself goes to zero, or a later stage takes over."""
        return math.inf if self.problem.term.convex else self._progress.estimate(self.energy)

    def _short_of_digits(self, tol: float) -> bool:
        stuck = self.stalled or self._estimate() < math.inf
        return self.sweeps.short_of_digits(self.energy - self.bound, tol, stuck)

    def settled(self, tol: float) -> bool:
        return self._estimate() <= tol and not self._expansions_are_due(tol)

    def conclude(self) -> None:
        if self._moves is not None and self.residual() > self._tol:
            self._moves.catch_up(self.sweeps.rounding)

    def inherit(self, earlier: Method) -> None:
        if type(sweeps := getattr(earlier, "sweeps", None)) is type(self.sweeps):
            self.sweeps.inherit(sweeps)

    def marginals(self) -> Marginals:
        return Marginals("min_marginals", self.sweeps.min_marginals())

    def message_from_below(self, pixels: range) -> NDArray[np.float64] | None:
        return self.sweeps.message_from_below(pixels)
