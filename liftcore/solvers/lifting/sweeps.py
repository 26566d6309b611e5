"""The sweeps of TRW-S for anisotropic TV, which may be truncated, in integers of growing width."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT, can_widen
from liftcore.runtime.buffers import on_host
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.marginals import above_least
from liftcore.solvers.labelling.message_passing import NONCONVEX, Schedule, Sweeps, Tilt
from liftcore.solvers.labelling.problem import LabelProblem, step_range
from liftcore.solvers.labelling.weights import weight_cap
from liftcore.solvers.lifting import coarse_start
from liftcore.solvers.lifting.cpu_messages import CpuMessages
from liftcore.solvers.lifting.cuda_messages import CudaMessages
from liftcore.solvers.lifting.layouts import message_layout
from liftcore.solvers.lifting.messages import Messages, MessageScale
from liftcore.solvers.lifting.pair_tables import pair_tables
from liftcore.solvers.lifting.slab_messages import SlabMessages, own_part

LEAST_UNITS_PER_WHOLE = 8


def label_step(values: NDArray[np.float64]) -> tuple[float, bool]:
    """Return MessageScale's `step` and `even_steps`."""
    least, largest = step_range(values)
    even = least >= largest * (1 - 1e-12)
    return least if even else largest, even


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
    unit = rounding.shrunk(dearest / (filled * limit), 256)
    return MessageScale(entry_bytes, max(unit, SMALLEST_UNIT), limit, cap, step, even)


def in_32nds(momenta: Sequence[float]) -> list[int]:
    return [round(32 * momentum) for momentum in momenta]


def loaded_messages(
    backend: LabellingBackend,
    problem: LabelProblem,
    scale: MessageScale,
    narrower: Messages | None = None,
    first_row: int = 0,
    depth: int = 0,
) -> Messages:
    """Return messages that start from `narrower` ones, or else from a coarser grid if it can."""
    device, struct, coarse = backend.device, backend.struct(problem, first_row), None
    if narrower is None and coarse_start.applies(problem, scale):
        own = LabellingBackend(device, None)  # whose uploads go with it
        halved, halved_scale = coarse_start.halved(device, problem, struct, scale)
        assert halved.least is not None
        own.scan_costs(halved, halved.least)
        coarse = loaded_messages(own, halved, halved_scale, depth=depth + 1)
        coarse.run(in_32nds(Schedule().momenta(range(coarse_start.ITERATIONS[depth > 0]))), None)
        coarse.keep_only_current()
        del own, halved
    pairs = pair_tables(problem, scale) if problem.term.tabulated else None
    kind = CudaMessages if device.on_gpu else CpuMessages
    messages: Messages = kind(device, struct, scale, pairs, narrower)
    if coarse is not None:
        messages.start_from(coarse)
    return messages


class IntegerSweeps(Sweeps):
    """On a slab, a problem without one is swept with no word from the other ranks, for no bound."""

    entry_bytes, widest_entry_bytes = 2, 8
    convex_schedule, other_schedule = Schedule(), NONCONVEX

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
    ) -> None:
        schedule = self.convex_schedule if problem.term.convex else self.other_schedule
        rounded = backend.new_labelling(problem)
        super().__init__(
            problem.within_limit(step_range(problem.values)[0]), incumbent, rounded, schedule
        )
        self._backend = backend
        self.messages: Any = None  # they are loaded for the first iteration

    def _load(self, scale: MessageScale, narrower: Any = None) -> None:
        backend, problem, self.entry_bytes = self._backend, self.problem, scale.entry_bytes
        if (slab := problem.slab) is None:
            self.messages = loaded_messages(backend, problem, scale, narrower)
            return
        part, inner = own_part(problem), narrower and narrower.inner
        own = loaded_messages(backend, part, scale, inner, slab.own.start)
        self.messages = SlabMessages(slab, part, own, narrower)

    def inherit(self, earlier: Any) -> None:
        """A cap on the weights follows from the earlier costs, and so do a float's units."""
        if (messages := earlier.messages) is None:
            return
        scale = messages.scale
        if scale.weight_cap >= self.problem.largest_edge_weight and self._suits(scale):
            messages.reload(self.problem, self._backend.struct(self.problem))
            self.messages, self.entry_bytes = messages, scale.entry_bytes

    def _suits(self, scale: MessageScale) -> bool:
        return bool(1e-3 < scale.unit / self._scale(scale.entry_bytes).unit < 1e3)

    def run(self, momenta: Sequence[float], tilt: Tilt) -> list[float]:
        if self.messages is None:
            self._load(self._scale(self.entry_bytes))
        scale = self.messages.scale
        run = partial(self.messages.run, in_32nds(momenta), tilt=self._tilt(tilt, scale))
        bounds = self._backend.written(self.rounding, run)
        if self._backend.slab is not self.problem.slab:
            return [0.0]
        return [self._proven(bound, scale) for bound in (max(bounds), bounds[-1])]

    def _scale(self, entry_bytes: int) -> MessageScale:
        cap = weight_cap(self.problem, self.incumbent.energy)
        return message_scale(self.problem, entry_bytes, cap)

    def _proven(self, bound: float, scale: MessageScale) -> float:
        """Scaling to units and back rounds a few times."""
        return rounding.shrunk(bound * scale.unit, 16)

    def _tilt(self, tilt: Tilt, scale: MessageScale) -> float:
        return int(min(tilt.size / scale.unit, scale.limit / 16) * tilt.multiple)

    def short_of_digits(self, gap: float, tol: float, stuck: bool) -> bool:
        possible = self.messages is not None and self.entry_bytes < self.widest_entry_bytes
        return possible and self._rounding_matters(gap, tol, stuck)

    def _rounding_matters(self, gap: float, tol: float, stuck: bool) -> bool:
        # Rounding the costs down leaves a gap of about one unit a pixel.
        per_unit, problem = 1 / self.messages.scale.unit, self.problem
        noise = problem.whole_pixels / per_unit
        if problem.whole_costs and abs(per_unit - round(per_unit)) < 1e-6 < per_unit:
            return stuck and gap < 1e3 * noise
        out_of_reach = tol * self.incumbent.energy < 1.5 * noise
        # Where the term is not convex, most stalls have another cause.
        suspect = (1e3 if problem.term.convex else 20) * noise
        return (out_of_reach and gap < 4 * noise) or (stuck and gap < suspect)

    def widen(self) -> IntegerSweeps | None:
        problem, width, tabulated = self.problem, self.entry_bytes, self.problem.term.tabulated
        layout = message_layout(
            self._backend.device, problem.lengths, len(problem.values), tabulated
        )
        if not can_widen(
            self._backend, layout.buffers(2 * width).nbytes - layout.buffers(width).nbytes
        ):
            self.widest_entry_bytes = width
            return None
        scale, narrower, self.messages = self._scale(2 * width), self.messages, None
        narrower.keep_only_current()
        # A cap that lowers weights makes another problem, to which the old messages do not belong.
        same = scale.weight_cap >= problem.largest_edge_weight
        if not (same and (scale.unit == narrower.scale.unit or not tabulated)):
            narrower = None
        self._load(scale, narrower)
        return self

    def min_marginals(self) -> list[NDArray[np.float64]]:
        problem = self.problem
        cost = on_host(problem.cost).reshape(problem.pixels, -1)
        beliefs = problem.owned(cost) - problem.owned(problem.least)[:, None]
        if self.messages is not None:
            received = self.messages.received()
            beliefs += np.multiply(received, self.messages.scale.unit, out=received)
        return [above_least(beliefs)]

    def message_from_below(self, pixels: range) -> NDArray[np.float64] | None:
        if self.messages is None:
            return None
        axis = [axis.stride for axis in self.problem.axes].index(len(pixels))
        return np.asarray(self.messages.from_next(pixels, axis) * self.messages.scale.unit)
