"""Anisotropic TV, which may be truncated, by sequential tree-reweighted message passing (TRW-S).

This sets its momentum, its rounding, and when to widen the integers.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core.precision import SMALLEST_UNIT, StallWatch, can_widen
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.settling import Settling
from liftcore.solvers.labelling.weights import weight_cap
from liftcore.solvers.lifting.backend import LiftingBackend
from liftcore.solvers.lifting.buffers import Messages, MessageScale, momentum
from liftcore.solvers.lifting.moves import CutMoves

# Each rounding leans another way, so that every undecided region soon meets its right label.
TILTS = (1, -1, 0.3, -0.3, 0, 0.03, -0.03)

# A jump across many labels is cheap under such a term, and a full tilt would cause many.
NONCONVEX_TILT_SHARE = 0.03

# About half a second's work, after which a callback may want to stop.
BATCH_CELLS = 2**29

LEAST_UNITS_PER_WHOLE = 8

# Scaling to units rounds a few times, each by at most 2^-53.
SCALING_ERROR = 2.0**-48


def label_step(values: NDArray[np.float64]) -> tuple[float, bool]:
    """Return MessageScale's `step` and `even_steps`."""
    steps = np.diff(values)
    even = bool(steps.min() >= steps.max() * (1 - 1e-12))
    return float(steps.min() if even else steps.max()), even


def message_scale(problem: LabelProblem, entry_bytes: int, cap: float = math.inf) -> MessageScale:
    """Choose the finest unit with which no sum in the kernels can overflow."""
    step, even = label_step(problem.values)
    axes, labels = len(problem.axes), len(problem.values)
    # Within a pixel, values stay below this many times the largest capacity.
    growth = (6 * axes + 4) * labels
    room = min(2**63 // (growth * axes * problem.whole_pixels), 2**48)
    # Each limit is a multiple of the narrower ones, so that widening keeps the messages exactly.
    limit = max(min(2**15 - 1, 2**31 // growth, room), 1)
    dearest = min(problem.largest_edge_weight, cap) * step
    # Where a whole cost is a whole number of units too, rounding loses nothing.
    per_whole = limit // dearest if problem.whole_costs and dearest else 0
    filled = per_whole * dearest / limit if LEAST_UNITS_PER_WHOLE <= per_whole < 2**30 else 1
    for width, most in ((4, min(2**24, 2**31 // growth, room)), (8, room)):
        if entry_bytes >= width:
            limit *= max(most // limit, 1)
    # The unit is a shade fine, so that whole multiples of the weight do not round down by one.
    unit = dearest / (filled * limit) * (1 - 2.0**-44)
    return MessageScale(entry_bytes, max(unit, SMALLEST_UNIT), limit, cap, step, even)


class Trws:
    """Improves an incumbent, and proves `bound` on its energy."""

    relaxed_energy = math.inf  # messages give no relaxed point
    first_entry_bytes = 2

    def __init__(
        self, backend: LiftingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        self.bound = 0.0
        self._backend, self._incumbent = backend, incumbent
        least_step = float(np.diff(problem.values).min()) if len(problem.values) > 1 else 0.0
        axes = problem.term.within_limit(problem.axes, least_step)
        self._problem = dataclasses.replace(problem, axes=axes)
        self._buffers: Messages | None = None
        self._entry_bytes = self.first_entry_bytes
        self._may_widen = True
        self._candidate = backend.new_labelling(problem)
        self._moves = None if problem.term.convex else CutMoves(backend, problem, incumbent)
        self._roundings = 0
        self._since_restart = 0
        self._last_bound = self._tol = 0.0
        self._stall, self._settling = StallWatch(iterations=40), Settling()

    def batch_size(self, residual: float, tol: float) -> int:
        """Rounding costs a third of an iteration, so it waits while the tolerance is far off."""
        if self._since_restart == 0 or len(self._problem.axes) == 1:
            return 1
        most = BATCH_CELLS // (self._problem.whole_pixels * len(self._problem.values))
        return int(min(1 + 2 * math.log(residual / max(tol, residual / 100)), 6, max(most, 2)))

    def advance(self, iterations: int, tol: float) -> None:
        if self._buffers is None:
            self._load(self._scale(self._entry_bytes), [], 1)
        elif self._should_widen(tol):
            self._widen()
        assert self._buffers is not None
        scale = self._buffers.scale
        convex = self._problem.term.convex
        schedule = [momentum(self._since_restart + i, convex) for i in range(iterations)]
        bounds = self._buffers.run(schedule, self._candidate, self._tilt(scale))
        self.bound = max(self.bound, self._proven(max(bounds), scale))
        self._since_restart += iterations
        if bounds[-1] < self._last_bound:
            self._since_restart = 1  # the momentum overshot
        self._last_bound = bounds[-1]
        if self._roundings == 0:
            self._incumbent.offer_whole(self._candidate)
        else:
            if self._moves is not None:
                self._moves.observe(iterations, self.bound, self._candidate)
            self._incumbent.offer(self._candidate)
        self._roundings, self._tol = self._roundings + 1, tol
        self._stall.observe(iterations, self._gap())
        self._settling.observe(iterations, self._incumbent.energy, self.bound)
        if self._should_widen(tol):  # a gap that more digits may close has not settled
            self._settling = Settling()

    def conclude(self) -> None:
        if self._moves is not None and self._gap() > self._tol * self._incumbent.energy:
            self._moves.catch_up(self._candidate)

    def _should_widen(self, tol: float) -> bool:
        assert self._buffers is not None
        possible = self._may_widen and self._entry_bytes < 8
        return possible and self._short_of_digits(self._buffers.scale, tol)

    def open_share(self) -> float:
        """Estimate the share of the gap that more iterations can close."""
        return 1.0 if self._problem.term.convex else self._settling.open_share()

    def received(self) -> NDArray[np.float64] | None:
        """Return the sum of the messages to each own pixel, for each label."""
        if self._buffers is None:
            return None
        total = self._buffers.received(self._problem)
        return np.multiply(total, self._buffers.scale.unit, out=total)

    def from_below(self, row: int, row_pixels: int) -> NDArray[np.float64] | None:
        """Return the messages to a row of the user's first axis from the next row."""
        if self._buffers is None:
            return None
        axis = [axis.stride for axis in self._problem.axes].index(row_pixels)
        pixels = range(row * row_pixels, (row + 1) * row_pixels)
        return self._buffers.from_next(self._problem, pixels, axis) * self._buffers.scale.unit

    @property
    def stalled(self) -> bool:
        return self._stall.stalled

    def _stuck(self) -> bool:
        return self.stalled or self.open_share() < 1

    def _gap(self) -> float:
        return self._incumbent.energy - self.bound

    def _scale(self, entry_bytes: int) -> MessageScale:
        cap = weight_cap(self._problem, self._incumbent.energy)
        return message_scale(self._problem, entry_bytes, cap)

    def _proven(self, bound: float, scale: MessageScale) -> float:
        return bound * scale.unit * (1 - SCALING_ERROR)

    def _tilt(self, scale: MessageScale) -> float:
        """A tilt costs energy itself, so it shrinks with the gap."""
        if self._roundings == 0:
            return 0
        size = min(30 * self._gap(), 0.04 * self._incumbent.energy) / self._problem.whole_pixels
        size *= 1 if self._problem.term.convex else NONCONVEX_TILT_SHARE
        return self._tilt_in_units(size, TILTS[self._roundings % len(TILTS)], scale)

    def _tilt_in_units(self, size: float, lean: float, scale: MessageScale) -> float:
        return int(min(size / scale.unit, scale.limit / 16) * lean)

    def _short_of_digits(self, scale: MessageScale, tol: float) -> bool:
        # Rounding the costs down leaves a gap of about one unit a pixel.
        noise = scale.unit * self._problem.whole_pixels
        if (
            self._problem.whole_costs
            and abs(1 / scale.unit - round(1 / scale.unit)) < 1e-6 < 1 / scale.unit
        ):
            return self._stuck() and self._gap() < 1e3 * noise
        out_of_reach = tol * self._incumbent.energy < 1.5 * noise
        near_noise = self._gap() < 4 * noise
        # Where the term is not convex, most stalls have another cause.
        suspect = (1e3 if self._problem.term.convex else 20) * noise
        return (out_of_reach and near_noise) or (self._stuck() and self._gap() < suspect)

    def _widen(self) -> None:
        assert self._buffers is not None
        old, problem = self._buffers.scale, self._problem
        now, then = (
            self._backend.footprint.message_bytes(
                problem.lengths, len(problem.values), width, problem.tabulated
            )
            for width in (old.entry_bytes, 2 * old.entry_bytes)
        )
        if not can_widen(self._backend, then - now):
            self._may_widen = False
            return
        scale = self._scale(2 * old.entry_bytes)
        # A cap that lowers weights makes another problem, to which the old messages do not belong.
        same = scale.weight_cap >= problem.largest_edge_weight
        same &= scale.unit == old.unit or not problem.tabulated
        messages = self._buffers.current if same else []
        self._entry_bytes, self._buffers = scale.entry_bytes, None
        self._load(scale, messages, scale.limit // old.limit)

    def _load(self, scale: MessageScale, messages: list[Any], factor: int) -> None:
        self._since_restart, self._last_bound = 0, 0.0
        self._stall.reset()
        self._buffers = self._backend.messages(self._problem, scale, messages, factor)
