"""Solves the parts of a grid in turn, as strips: see parts.py and docs/theory/decomposition.md.

The edges across a seam belong to the strip below it, which gets a copy of the row above. A message
m is added to that row's costs in the upper strip, and -m is the cost of the copy. Each pass has its
seams in the middle of the last one's strips, and takes m from there. Ranks make their passes at the
same time, and in every other pass the borders between them lie a few rows lower.
"""

from __future__ import annotations

import itertools
import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from liftcore.core import rounding
from liftcore.core.progress import Progress
from liftcore.runtime.cpu.pages import Recycler
from liftcore.solvers.labelling.cpu_pricing import CpuPricing
from liftcore.solvers.labelling.marginals import Kind, Marginals
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.lifting.parts import part_of
from liftcore.solvers.lifting.strip import StoredMessage, Strip, added_below, restored, stored
from liftcore.solvers.lifting.strip_incumbent import StripIncumbent
from liftcore.solvers.lifting.strip_source import StripSource

# A strip's tolerance: this share of the whole one's, which leaves the rest to the seams; but no
# less than this share of the gap so far, as the seams would spoil more digits.
TOL_SHARE, GAP_SHARE, FIRST_TOL = 0.5, 0.05, 1e-3

# Tall strips have few seams, and take more. A seam spoils about as much as this many rows' share.
MOST_TOL_SHARE, SEAM_ROWS = 0.9, 32

MOST_ITERATIONS = 2000

# Of the short solves around the first pass's seams, which reach this many rows to each side.
PROBE_REACH, PROBE_TOL, PROBE_ITERATIONS = 16, 0.01, 6

# Fewer passes say too little about what is left to gain. It is measured over the last two, which
# have one set of seams each.
LEAST_PASSES = 3


class Outcome(NamedTuple):
    """Of one strip's solve."""

    bound: float
    gap: float
    iterations: int
    cut_short: bool  # by the user's max_iter


class Pass(NamedTuple):
    """It is replaced as a whole, so that no interrupt can make a strip count twice."""

    number: int  # -1 for the probes
    waiting: tuple[range, ...]
    done: tuple[Outcome, ...] = ()


class StripPasses(Method):
    """One call of `advance` does a short piece of work.

    A pass counts as the iterations of its slowest strip, once it is complete.
    """

    seconds_per_iteration, marginal_bytes = 0.0, 8
    incumbent: StripIncumbent

    def __init__(self, source: StripSource, incumbent: StripIncumbent) -> None:
        super().__init__(problem := source.problem, incumbent)
        self._source, self._recycler, rows = source, Recycler(), source.rows
        self._messages: dict[int, StoredMessage] = {}  # by the first row below the seam
        self._strip: Strip | None = None
        self._reach = 0 if problem.isotropic else min((rows + 1) // 32 * 8, PROBE_REACH)
        self._shift = 0 if problem.slab is None else min(problem.slab.depth, rows // 2) - 1
        self._progress, self._full_passes = Progress(LEAST_PASSES, span=2, brisk_gain=0.1), 0
        self._gap, self._gap_within = FIRST_TOL / GAP_SHARE, 0.0  # as shares of the energy
        self._tol, self._counted = 0.0, 0
        if problem.isotropic:
            self.advice = (
                "Strips prove little of an isotropic term. Try more memory, or isotropic=False"
            )
        ends = self._seams(0)[1:]
        self._pass = Pass(-1, tuple(self._around(end) for end in ends if end < source.height))

    @property
    def passes(self) -> int:
        return max(self._pass.number, 0)

    def _seams(self, number: int) -> list[int]:
        """Return the first row of each strip of this rank in a pass, and the end of the last."""
        slab, height, rows = self.problem.slab, self._source.height, self._source.rows
        own = slice(0, height) if slab is None else slab.own
        seams = [*range(own.start, own.stop, rows), own.stop]
        if number % 2 == 0:
            return seams
        start, stop = (end + self._shift * (0 < end < height) for end in (own.start, own.stop))
        middles = [((a + b) // 2 + 1, b) for a, b in itertools.pairwise(seams)]
        return [start, *(middle for middle, end in middles if start < middle < end), stop]

    def _around(self, seam: int) -> range:
        return range(seam - self._reach, seam + self._reach)

    def start_from(self, labels: Labelling) -> None:
        source, paid = self._source, np.empty(len(labels))
        for start in range(0, source.height, source.rows):
            window = source.window(rows := range(start, min(start + source.rows, source.height)))
            pricing, pixels = (
                CpuPricing(self.incumbent.pricing.device, window),
                source.pixels_of(rows),
            )
            paid[pixels] = pricing.priced(labels[pixels])[1]
        self.incumbent.start_from_priced((labels, paid))

    def enclosure(self) -> None:
        """The strips' relaxations do not add up to that of the whole."""

    def batch_size(self, tol: float) -> int:
        return MOST_ITERATIONS

    def advance(self, iterations: int, tol: float) -> int:
        self._tol = tol
        if iterations < PROBE_ITERATIONS:  # such a rough solve gains nothing from probes
            self._reach = 0
        with self._recycler.use():
            if self._pass.number < 0:
                self._probe()
            elif self._pass.waiting:
                self._step(iterations)
        passes = self.problem.gathered(self._pass)
        # A strip that waits below a finished one can only add to the bound, but not one above.
        complete = len(list(itertools.takewhile(lambda each: not each.waiting, passes)))
        outcomes = [outcome for each in passes[: complete + 1] for outcome in each.done]
        if (counted := sum(len(each.done) for each in passes)) != self._counted:
            self.incumbent.synchronise(self._shift * (self.passes % 2))
            self.bound = max(self.bound, rounding.sum_below(each.bound for each in outcomes))
            self._counted = counted
        return self._next_pass(outcomes) if complete == len(passes) else 0

    def _next_pass(self, outcomes: list[Outcome]) -> int:
        """Return the iterations that the pass before it counts as."""
        if outcomes and self.energy and not any(each.cut_short for each in outcomes):
            self._full_passes += 1
            self._progress.observe(self._full_passes, self.energy, self.bound)
            self._gap = self.residual()
            self._gap_within = sum(each.gap for each in outcomes) / self.energy
        seams = self._seams(number := self._pass.number + 1)
        self._messages = {seam: self._messages[seam] for seam in self._messages.keys() & seams}
        if self.problem.slab is not None and not self.problem.isotropic:
            self._share_messages(number, (seams[0], seams[-1]))
        self._pass = Pass(number, tuple(itertools.starmap(range, itertools.pairwise(seams))))
        return max((max(each.iterations, 1) for each in outcomes), default=0)

    def _share_messages(self, number: int, borders: tuple[int, int]) -> None:
        """The message at a border comes from the rank that has just solved the rows around it."""
        zero = stored(np.zeros((self._source.row_pixels, *self.problem.counts)))
        mine = [self._messages.get(border, zero) for border in borders]
        with self.problem.slab.ranks.swapping(*mine) as theirs:
            pass
        for side, border in enumerate(borders):
            if theirs[side] is not None:
                self._messages[border] = theirs[side] if side == number % 2 else mine[side]

    def _probe(self) -> None:
        """Find a first message for a seam, from the rows around it."""
        waiting = self._pass.waiting if self._reach else ()
        if waiting:
            seam = waiting[0].start + self._reach
            rows = range(max(waiting[0].start, 0), min(waiting[0].stop, self._source.height))
            with closing(self._source.open(self._source.window(rows))) as strip:
                strip.solve(PROBE_TOL, PROBE_ITERATIONS)
                self._keep_message(strip, rows.start, seam)
        self._pass = Pass(-1, waiting[1:])

    def _keep_message(self, strip: Strip, first_row: int, seam: int) -> None:
        above = self._source.pixels_of(range(seam - 1 - first_row, seam - first_row))
        message = strip.method.message_from_below(range(above.start, above.stop))
        if message is not None:
            self._messages[seam] = stored(message)

    def _strip_tol(self) -> float:
        if self.problem.isotropic:  # it applies to the relaxation, which has no total
            return max(self._tol, FIRST_TOL / 100)
        share = min(max(1 - SEAM_ROWS / self._source.rows, TOL_SHARE), MOST_TOL_SHARE)
        return max(share * self._tol, GAP_SHARE * self._gap)

    def _step(self, most_iterations: int) -> None:
        own = self._pass.waiting[0]
        if self._strip is None:
            self._strip = self._opened(own)
        elif self._strip.step(self._strip_tol(), most_iterations):
            strip, self._strip = self._strip, None  # after an interrupt it starts again
            self._finish(strip, own, strip.iterations >= most_iterations < MOST_ITERATIONS)

    def _opened(self, own: range) -> Strip:
        """Its window has one more row on each side, for the energy across the seams."""
        self._rows = range(max(own.start - 1, 0), min(own.stop + 1, self._source.height))
        self._window = window = self._source.window(self._rows)
        above, below = (
            restored(self._messages[seam], window.cost[0]) if seam in self._messages else None
            for seam in (own.start, own.stop)
        )
        self._first = own.start - (above is not None)
        first, last = self._first - self._rows.start, own.stop - 1 - self._rows.start
        self._true_costs = {row: window.cost[row].copy() for row in (first, last)}
        if above is not None:
            window.cost[first] = -above
        assert window.least is not None
        least = window.least.reshape(len(self._rows), -1)
        # The row with a message loses its least costs, whose size would take the message's digits.
        self._least = least[own.start - self._rows.start : last + (below is None)]
        if below is not None:
            window.cost[last], offsets = added_below(window.cost[last], least[last], below)
            inside = True if window.mask is None else window.mask[last].ravel()
            self._least = np.vstack([self._least, -offsets * inside])
        rows = slice(first, last + 1)
        return self._source.open(
            part_of(window, rows, window.cost[rows], None if above is None else 0)
        )

    def _finish(self, strip: Strip, own: range, cut_short: bool) -> None:
        number, waiting, done = self._pass
        with closing(strip):
            for seam in set(self._seams(number + 1)) & set(own[1:]):
                self._keep_message(strip, self._first, seam)
            method = strip.method
            error = strip.floor_error + rounding.error(float(np.abs(self._least).sum()), 64)
            terms = strip.floor, -float(self._least.sum()), method.bound, -error
            gap, labels = method.energy - method.bound, method.incumbent.indices()
            del method
        for row, costs in self._true_costs.items():
            self._window.cost[row] = costs
        # Two ranks must not change the two rows of one edge at once, if the energy is to fall.
        held = number > 0 and len(waiting) == 1 and own.stop < self._source.height
        # A threshold is not fused, so the rows near the strip's own seams keep the last pass's.
        margin = len(own) // 4 * (self.problem.thresholds and number > 0)
        above, below = (
            margin * (own.start > 0),
            max(margin * (own.stop < self._source.height), held),
        )
        self._offer(
            self._rows, range(own.start + above, own.stop - below), self._first, labels, number > 0
        )
        outcome = Outcome(rounding.sum_below(terms), gap, strip.iterations, cut_short)
        self._pass = Pass(number, waiting[1:], (*done, outcome))
        if done:
            self._messages.pop(own.start, None)
            if self._reach and number == 0:
                self._stitch(range(own.start - self._reach, min(own.start + self._reach, own.stop)))

    def _offer(self, window: range, own: range, first: int, labels: Labelling, fuse: bool) -> None:
        """Offer the `own` rows of a window. `labels` begin at the row `first`."""
        pixels = self._source.pixels_of(window)
        candidate = self.incumbent.labelling[pixels].copy()
        offered = labels.reshape(-1, self._source.row_pixels)[own.start - first : own.stop - first]
        candidate.reshape(len(window), -1)[own.start - window.start :][: len(own)] = offered
        self.incumbent.offer_window(self._window, pixels, candidate, fuse)

    def _stitch(self, rows: range) -> None:
        """Solve the rows around a seam again, between two rows whose labels are held."""
        self._window = self._source.window(rows)
        cost, labels = self._window.cost, self.incumbent.labelling[self._source.pixels_of(rows)]
        barred = 255 if cost.dtype == np.uint8 else np.inf
        held = labels.reshape(*cost.shape[:-1], 1)[[0, -1]]
        cost[[0, -1]] = np.where(np.arange(cost.shape[-1]) == held, cost[[0, -1]], barred)
        with closing(self._source.open(self._window)) as strip:
            strip.solve(PROBE_TOL, PROBE_ITERATIONS)
            self._offer(rows, rows[1:-1], rows.start, strip.method.incumbent.indices(), fuse=True)

    def _at_rest(self) -> bool:
        if self.problem.isotropic:  # the second pass mends the seams, and a third is the first
            return self._full_passes >= 2
        return self._progress.estimate(self.energy) < math.inf

    def settled(self, tol: float) -> bool:
        """Tell whether the strips' own relaxations explain what is left of the gap."""
        tight = self.problem.term.convex and not self.problem.isotropic
        return not tight and self._at_rest() and self._gap <= 3 * self._gap_within

    def obstacle(self) -> str | None:
        if not self._at_rest():
            return None
        return f"strips of {self._source.rows} rows are too thin, so give it more memory"

    def marginals(self) -> Marginals:
        """Solve each strip once more, with the messages that the seams now have."""
        self.close()
        problem, number, waiting = self.problem, self.passes, self._pass.waiting
        seams = self._seams(number)
        if self._pass.number >= 0:  # the seams that the pass has left behind have given way
            reached = waiting[0].start if waiting else seams[-1]
            newer = [seam for seam in self._seams(number + 1) if seams[0] < seam < reached]
            seams = sorted({seams[0], *newer, *(seam for seam in seams if seam >= reached)})
        kind: Kind = "shares" if problem.isotropic else "min_marginals"
        values = np.zeros((problem.pixels, *problem.counts))
        for own in itertools.starmap(range, itertools.pairwise(seams)):
            with self._recycler.use(), closing(self._opened(own)) as strip:
                strip.solve(self._strip_tol(), MOST_ITERATIONS)
                found = strip.method.marginals()
                (part,) = (found if found.kind == kind else Method.marginals(strip.method)).values
            values[self._source.pixels_of(own)] = part[-len(own) * self._source.row_pixels :]
        if problem.slab is not None:
            problem.slab.taken_over(values, self._shift * (number % 2))
        return Marginals(kind, [problem.owned(values)])

    def close(self) -> None:
        strip, self._strip = self._strip, None
        if strip is not None:
            strip.close()
