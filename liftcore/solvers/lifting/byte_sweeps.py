"""The sweeps of TRW-S for a Potts or truncated linear term on an image, which start in bytes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs, rounding
from liftcore.core.precision import can_widen
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.message_passing import NONCONVEX, Tilt
from liftcore.solvers.labelling.pair_term import PairTerm
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.lifting.byte_messages import MOST_COST_SCALE, ByteMessages
from liftcore.solvers.lifting.cpu_layouts import BandLayout
from liftcore.solvers.lifting.messages import MessageScale
from liftcore.solvers.lifting.sweeps import IntegerSweeps, label_step

# With fewer labels, most of a register would be padding. A longer reach takes many passes.
FEWEST_LABELS, LONGEST_REACH = 12, 15

# A label's number must fit a word.
MOST_LABELS = 2**14

# The splits are rounded, which can keep the gap at up to this many units a pixel.
SPLIT_NOISE = 0.1

# Costs or weights that bytes cannot hold exactly are rounded only for a `tol` this loose.
LOOSE_TOL = 0.05

# With fewer labels, bytes save memory but little time. Below this `tol`, their rounding costs more.
SPARSE_LABELS, TIGHT_TOL = 24, 5e-3

# A rounding takes longer than an iteration in bytes, so the first one waits.
SCHEDULE = NONCONVEX._replace(
    momentum=lambda age: (28 if age < 6 else 21) / 32,
    first_gap=0.11,
    patience=16,
    batch_cells=2**31,
)


class ByteFit:
    """How a term goes into bytes. `weights` and `spacings` have an entry for each axis."""

    def __init__(
        self,
        values: NDArray[np.float64],
        term: PairTerm,
        weights: Sequence[NDArray[Any]],
        spacings: Sequence[float],
    ) -> None:
        self.step = label_step(values)[0]
        self._weights, slopes = weights, [self.step / spacing for spacing in spacings]
        # What a step and a jump cost at a weight of 1.
        self._prices = [
            (min(slope, term.limit), min(slope * (len(values) - 1), term.limit)) for slope in slopes
        ]
        steps = max(jump / step for step, jump in self._prices) if term.limit else 1
        self.reach = math.ceil(rounding.shrunk(steps, 4)) - 1
        self.jump = max(
            float(w.max()) * jump for w, (_, jump) in zip(weights, self._prices, strict=True)
        )
        self.possible = self.reach <= LONGEST_REACH and 1e-100 < self.jump < 1e100

    @functools.cached_property
    def whole(self) -> bool:
        """Whether all steps and jumps cost whole numbers that fit a byte."""
        return (
            self.possible
            and self.jump <= 255
            and not any(
                np.any((weight * price) % 1) if weight.dtype.kind == "f" else price % 1
                for weight, prices in zip(self._weights, self._prices, strict=True)
                for price in prices
            )
        )

    def holds(self, cost: Any) -> bool:
        """Tell whether whole costs lose nothing if they are cut off at 255 above the least one."""
        if cost.dtype == np.uint8 or 4 * self.jump <= 255:  # no edges make up for more than that
            return True
        if not (isinstance(cost, np.ndarray) and any(cost.strides)):
            return False
        return bool((cost.max() if cost.dtype.kind == "u" else _sampled_span(cost)) <= 255)

    def rounds_well(self, cost: NDArray[Any]) -> bool:
        """Tell whether the costs keep some digits, and are seldom cut off, if a jump is 255."""
        return self.jump / 8 <= _sampled_span(cost) <= 4 * self.jump


def _sampled_span(cost: NDArray[Any]) -> float:
    some = grid_inputs.sample(cost, 256).astype(float)
    return float(np.ptp(some[np.isfinite(some)])) if np.isfinite(some).any() else 0.0


def suits_bytes(hardware: Hardware, axes: int, values: NDArray[np.float64], term: PairTerm) -> bool:
    truncated = not (term.tabulated or term.convex)
    wide = FEWEST_LABELS <= len(values) <= MOST_LABELS and not hardware.on_gpu
    return truncated and wide and axes == 2 and label_step(values)[1]


def first_sweeps(
    backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
) -> IntegerSweeps:
    """Return sweeps in the narrowest integers that can hold the problem."""
    shape = backend.device, len(problem.axes), problem.values, problem.term
    if problem.slab is None and suits_bytes(*shape) and problem.axes[0].stride == 1:
        weights, spacings = zip(*((a.weight, a.spacing) for a in problem.axes), strict=True)
        fit = ByteFit(problem.values, problem.term, weights, spacings)
        whole = problem.narrow or (problem.whole_costs and fit.whole and fit.holds(problem.cost))
        if whole or (fit.possible and fit.rounds_well(problem.cost)):
            return ByteSweeps(backend, problem, incumbent, fit, whole)
    return IntegerSweeps(backend, problem, incumbent)


class ByteSweeps(IntegerSweeps):
    """If `whole`, the bytes lose nothing. A `narrow` problem has asked for their memory alone."""

    entry_bytes, other_schedule = 1, SCHEDULE

    def __init__(
        self,
        backend: LabellingBackend,
        problem: LabelProblem,
        incumbent: Incumbent,
        fit: ByteFit,
        whole: bool,
    ) -> None:
        super().__init__(backend, problem, incumbent)
        self._given = problem  # `within_limit` rounds the spacings
        self._fit, self._whole = fit, whole
        # Rounded costs take 2 units, so that they are cut off at two jumps and not at one.
        self._cost_scale = min(int(255 // fit.jump), MOST_COST_SCALE) if whole else 2

    def _scale(self, entry_bytes: int) -> MessageScale:
        unit = 1 / self._cost_scale if self._whole else self._fit.jump / 255
        return MessageScale(1, rounding.shrunk(unit, 256), 255, math.inf, self._fit.step, True)

    def _load(self, scale: MessageScale, narrower: Any = None) -> None:
        backend, problem, numbers = self._backend, self._given, (self._cost_scale, self._fit.reach)
        self.messages = ByteMessages(
            backend.device, problem, backend.struct(problem), scale, *numbers
        )

    def inherit(self, earlier: Any) -> None:
        if earlier.messages is not None and earlier.messages.scale == self._scale(1):
            self._load(self._scale(1))
            self.messages.inherit(earlier.messages)

    def _tilt(self, tilt: Tilt, scale: MessageScale) -> float:
        return tilt.multiple

    def short_of_digits(self, gap: float, tol: float, stuck: bool) -> bool:
        if self.messages is None:
            few = len(self.problem.values) < SPARSE_LABELS and self._backend.budget.left == math.inf
            return (not self._whole and tol < LOOSE_TOL) or (few and tol < TIGHT_TOL)
        return super().short_of_digits(gap, tol, stuck)

    def _rounding_matters(self, gap: float, tol: float, stuck: bool) -> bool:
        noise = self.messages.scale.unit * self.problem.pixels
        if not self._whole and tol * self.incumbent.energy < 2 * noise and gap < 6 * noise:
            return True
        # Costs that were cut off at a byte can explain any gap.
        return stuck and (gap < SPLIT_NOISE * noise or not self.messages.in_place)

    def widen(self) -> IntegerSweeps | None:
        backend, problem = self._backend, self._given
        layout = BandLayout.of(backend.device, problem.lengths, len(problem.values), False)
        if problem.narrow and not can_widen(backend, layout.buffers(2).nbytes):
            self.widest_entry_bytes = 1
            return None
        wide, narrower, self.messages = (
            IntegerSweeps(backend, problem, self.incumbent),
            self.messages,
            None,
        )
        # Only a narrow problem has asked for the room to hold both kinds at once.
        if narrower is not None and (problem.narrow or backend.budget.left == math.inf):
            wide._load(wide._scale(2))
            narrower.hand_over(wide.messages)
        return wide
