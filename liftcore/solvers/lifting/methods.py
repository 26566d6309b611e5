"""Lifting's choice of a method, which follows from the term. Each method states its memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend, incumbent_bytes
from liftcore.solvers.labelling.exact_cut import MessagesThenCut, grid_patience
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.moves import CutMoves
from liftcore.solvers.labelling.pair_term import PairTerm
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.labelling.relaxed_problem import TileLayout, row_order
from liftcore.solvers.lifting import layouts
from liftcore.solvers.lifting.byte_messages import byte_buffers
from liftcore.solvers.lifting.byte_sweeps import first_sweeps
from liftcore.solvers.lifting.convex_relaxation import CONVEX, IsotropicConvex
from liftcore.solvers.lifting.level_set_pdhg import IsotropicVariation
from liftcore.solvers.lifting.table_sweeps import TableSweeps, table_bytes


class Size(NamedTuple):
    """All that a method's memory depends on."""

    hardware: Hardware
    lengths: Sequence[int]
    values: NDArray[np.float64]
    term: PairTerm = PairTerm()
    uniform: bool = True
    narrow: np.dtype[Any] | None = None  # the costs' type, if the problem is narrow


def _message_passing(
    backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent
) -> Method:
    sweeps = TableSweeps if problem.term.tabulated else first_sweeps
    moves = None if problem.term.convex else CutMoves(backend, problem, incumbent)
    return MessagePassing(sweeps(backend, problem, incumbent), moves)


def _message_bytes(size: Size) -> int:
    hardware, lengths, values, term, _, narrow = size
    if narrow is not None:
        copy = (narrow != np.uint8) * math.prod(lengths) * len(values)
        return byte_buffers(hardware, lengths, len(values)).nbytes + int(copy)
    layout = layouts.message_layout(hardware, lengths, len(values), term.tabulated)
    if term.tabulated:
        return layout.buffers(4).nbytes + table_bytes(len(lengths), values, term)
    return layout.buffers(2).nbytes


def _level_set_bytes(size: Size) -> int:
    """The level sets start from the messages, whose other buffers are freed first."""
    shape = size.hardware, size.lengths, len(size.values)
    kept = layouts.message_layout(*shape).buffers(2).only("current").nbytes
    return max(_message_bytes(size), kept + layouts.level_set_layout(*shape).bytes(4))


def _convex_bytes(size: Size) -> int:
    layout = TileLayout.of(CONVEX, size.lengths, len(size.values) - 1, size.hardware.lanes)
    return max(_message_bytes(size), layout.buffers(4, size.uniform).nbytes)


def _row_order(hardware: Hardware, shape: Sequence[int]) -> tuple[int, ...]:
    return row_order(shape, hardware.lanes)


class MethodChoice(NamedTuple):
    build: Callable[[LabellingBackend, LabelProblem, Incumbent], Method]
    buffer_bytes: Callable[[Size], int]
    axis_order: Callable[[Hardware, Sequence[int]], tuple[int, ...]]

    def peak_bytes(self, size: Size) -> int:
        """Return the device's peak at the starting precision, without the costs and weights."""
        return self.buffer_bytes(size) + incumbent_bytes(
            size.hardware, math.prod(size.lengths), True
        )

    def start(
        self, backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
    ) -> Method:
        return self.build(backend, problem, _first_incumbent(backend, problem, cheapest))


def chosen_method(term: PairTerm, isotropic: bool) -> MethodChoice:
    if not isotropic:
        return MethodChoice(_message_passing, _message_bytes, layouts.axis_order)
    if term.tabulated:
        return MethodChoice(IsotropicConvex, _convex_bytes, _row_order)
    return MethodChoice(IsotropicVariation, _level_set_bytes, layouts.axis_order)


def whole_method(backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling) -> Method:
    """Return that of a problem which is solved at once."""
    method = chosen_method(problem.term, problem.isotropic).start(backend, problem, cheapest)
    table, plain = problem.term.table, problem.slab is None and not backend.device.on_gpu
    if len(problem.values) != 2 or problem.is_chain or not isinstance(method, MessagePassing):
        return method
    if plain and (table is None or table.trace() <= table[0, 1] + table[1, 0]):
        return MessagesThenCut(
            backend, method, len(problem.axes) * problem.pixels, grid_patience(problem)
        )
    return method


def _first_incumbent(
    backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
) -> Incumbent:
    """Floating-point units come from the first energy, and under a stiff term a constant wins."""
    incumbent = backend.incumbent(backend.pricing(problem), cheapest)
    if problem.term.tabulated:
        incumbent.offer_whole(backend.new_labelling(problem))
    if incumbent.pricing.hard and incumbent.energy == math.inf:
        highest = np.full(problem.pixels, len(problem.values) - 1, np.int32)
        incumbent.offer_whole(backend.upload(highest))
        if incumbent.energy == math.inf:
            verdict = "was found" if problem.isotropic else "exists"
            raise ValueError(
                f"no labelling {verdict} that obeys the Lipschitz bound and avoids the labels that "
                "cost forbids: raise bound, or allow more labels"
            )
    return incumbent
