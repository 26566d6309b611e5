"""Finds an answer among many samples by labelling problems with few: see docs/theory/sublabel.md.

The first problem spans the whole range, on some of the samples, the knots. In each later one a
pixel keeps to the cell around its answer, and the knots lie closer or the cells are shifted.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core.grid_inputs import long_axes
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Device, Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.weights import usual_weight, weight_cap
from liftcore.solvers.lifting.inputs import solver_bytes
from liftcore.solvers.lifting.methods import chosen_method
from liftcore.solvers.sublabel.relaxation import Values
from liftcore.solvers.sublabel.sample_sweep import SampleSweep, Splits
from liftcore.solvers.sublabel.samples import SampledCost

CellsStruct = struct_type("sublabel/cells.hpp", "Cells")

# The steps between the knots of a cell, and the fewest of the first problem.
CELL_STEPS = 16

# A problem is solved to this many times `tol`, in at most this many iterations.
INNER_TOLS, MOST_ITERATIONS = 5, 40

# No earlier rounding would be kept.
FIRST_BATCH = 6

# For the flows from which the relaxation starts.
FLOW_TOL = 5e-3

# A round gains about this share of what the one before it did.
NEXT_GAIN = 0.1

# For each pixel: the least cost, the best value, its sample and its cell.
KEPT_BYTES = 24


def first_knots(ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the intervals' ends, with more samples between them if they are few."""
    parts = math.ceil(CELL_STEPS / max(len(ends) - 1, 1))
    places = np.arange((len(ends) - 1) * parts + 1) / parts
    return np.unique(np.interp(places, np.arange(len(ends)), ends).round().astype(np.int64))


def cell_bytes(hardware: Hardware, grid: Sequence[int], knots: int) -> int:
    """Return the peak of the largest round, with its costs and what is kept beside it."""
    labels, axes = max(knots, CELL_STEPS + 1), len(long_axes(grid))
    kept = 4 * labels + 2 * knots * (axes - 1) + 8 * axes + KEPT_BYTES
    return solver_bytes(hardware, grid, labels) + kept * math.prod(grid)


def solved(
    device: Device, problem: LabelProblem, tol: float, most_iterations: int
) -> tuple[MessagePassing, int]:
    """Pass messages on a problem in the host's memory. Return the method and its iterations."""
    backend, choice = LabellingBackend(device, None), chosen_method(problem.term, False)
    order = choice.axis_order(device, problem.lengths[::-1])
    axes, least = tuple(problem.axes[-1 - a] for a in order), np.empty(problem.pixels)
    problem = dataclasses.replace(
        problem, cost=backend.upload(problem.cost), least=least, axes=axes
    )
    method, done = choice.start(backend, problem, backend.scan_costs(problem, least)[0]), 0
    assert isinstance(method, MessagePassing)
    while done < most_iterations and method.residual() > tol and not method.settled(tol):
        batch = min(method.batch_size(tol) if done else FIRST_BATCH, most_iterations - done)
        done += batch if method.advance(batch, tol) is None else 0
    return method, done


class Round(NamedTuple):
    """One labelling problem, with its costs filled in."""

    knots: NDArray[np.int64]
    shift: int
    first: NDArray[np.int32]  # the first knot of each pixel's cell
    problem: LabelProblem


class ShiftedCells(Method):
    """A call of `advance` solves one round and fills in the next. The first `proves` a bound."""

    def __init__(
        self,
        device: Device,
        cost: SampledCost,
        knots: NDArray[np.int64],
        cheapest: NDArray[np.float64],
        proves: bool,
    ) -> None:
        super().__init__(cost.problem, start := Values(cost.variation(cheapest), cheapest))
        self._device, self._cost, self._knots, self._proves = device, cost, knots, proves
        self._kernels = cost.cpu.kernels("sublabel/cells")
        problem = cost.problem
        # An isotropic term gives way to the anisotropic one that is nearest to it on average.
        share = len(problem.axes) ** (-0.125 * problem.isotropic)
        self._axes = tuple(axis._replace(spacing=axis.spacing / share) for axis in problem.axes)
        span = float(problem.values[-1] - problem.values[0])
        self._unit = max(min(usual_weight(problem.axes) * span, start.energy), SMALLEST_UNIT)
        self._round: Round | None = None
        self._gain = math.inf

    def batch_size(self, tol: float) -> int:
        return MOST_ITERATIONS

    def enclosure(self) -> None:
        """There is no relaxation."""

    def settled(self, tol: float) -> bool:
        return NEXT_GAIN * self._gain <= tol * self.energy

    def advance(self, iterations: int, tol: float) -> int:
        current = self._round or self._filled(self._knots, 0, None)
        method, done = solved(self._device, current.problem, INNER_TOLS * tol, iterations)
        knots = current.knots
        samples = knots.take(current.first + method.incumbent.indices(), mode="clip").astype(
            np.int32
        )
        sweep = self._sweep(method) if self._round is None and self._proves else None
        del method
        before, stride = self.energy, int(np.diff(knots).max())
        last, finest = int(knots[-1]), stride == 1
        knots = np.unique(np.append(np.arange(0, last, math.ceil(stride / CELL_STEPS)), last))
        shift = (current.shift + CELL_STEPS // 2) % CELL_STEPS if finest else CELL_STEPS // 4
        self._round = self._filled(knots, shift, samples, sweep)
        self._gain = before - self.energy if finest else math.inf
        return max(done, 1)

    def first_messages(self, knots: NDArray[np.intp]) -> dict[int, NDArray[np.float64]]:
        """Solve the first round again, and return what start_duals takes. No round may follow."""
        self._round, pixels = None, range(self.problem.pixels)
        first = self._filled(self._knots, 0, None).problem
        sweeps: Any = solved(self._device, first, FLOW_TOL, MOST_ITERATIONS)[0].sweeps
        if (messages := sweeps.messages) is None:
            return {axis.stride: np.zeros((len(pixels), len(knots))) for axis in first.axes}
        unit = messages.scale.unit * self._unit
        return {
            axis.stride: messages.from_next(pixels, index)[:, knots] * unit
            for index, axis in enumerate(sweeps.problem.axes)
        }

    def _sweep(self, method: MessagePassing) -> SampleSweep:
        problem, sweeps = self.problem, method.sweeps
        splits = Splits.of(sweeps, self._knots, self._unit, self._device.on_gpu)  # type: ignore[arg-type]
        axes = problem.axes
        if problem.isotropic:
            share = len(axes) ** -0.5
            axes = tuple(axis._replace(spacing=axis.spacing / share) for axis in axes)
            splits = splits._replace(unit=splits.unit * share**0.75)
        energy = self._unit * (method.energy + float(method.problem.least.sum()))
        return SampleSweep(self._cost, axes, splits, weight_cap(problem, 2 * energy))

    def _filled(
        self,
        knots: NDArray[np.int64],
        shift: int,
        samples: NDArray[np.int32] | None,
        sweep: SampleSweep | None = None,
    ) -> Round:
        """Make one pass over the cost, which also improves and prices a round's `samples`."""
        cost, problem = self._cost, self.problem
        labels = len(knots) if samples is None else CELL_STEPS + 1
        first, paid = np.empty(problem.pixels, np.int32), np.zeros(cost.rows)
        costs = Cpu.empty((*problem.lengths[::-1], labels), np.float32)
        cells = CellsStruct(
            knot_count=len(knots),
            labels=labels,
            shift=shift,
            knots=knots,
            borders=np.concatenate([[0], (knots[:-1] + knots[1:]) // 2 + 1, knots[-1:] + 1]),
            first=first,
            cost=costs,
            unit=self._unit,
        )
        for part, rows in cost.pieces():
            struct = cost.struct(cost=part, axes=self._axes)
            if samples is not None:
                self._kernels.launch("improve_samples", struct, rows, samples, paid)
            self._kernels.launch("fill_cells", struct, rows, samples, cells)
            if sweep is not None:
                sweep.take(part, rows)
        self.bound = max(self.bound, sweep.bound() if sweep else 0)
        weights: Any
        if samples is None:
            values, weights = problem.values[knots], [a.weight / self._unit for a in self._axes]
        else:
            self._offer(problem.values[samples], math.fsum(paid))
            step = float(problem.values[-1] - problem.values[0]) / (len(knots) - 1)
            values, weights = step * np.arange(labels), np.empty((len(self._axes), problem.pixels))
            self._kernels.launch(
                "join_cells", cost.struct(axes=self._axes), samples, cells, step, weights
            )
        axes = tuple(
            a._replace(weight=np.asarray(w)) for a, w in zip(self._axes, weights, strict=True)
        )
        inner = dataclasses.replace(
            problem, cost=costs, values=values, axes=axes, isotropic=False, whole_costs=False
        )
        return Round(knots, shift, first, inner)

    def _offer(self, values: NDArray[np.float64], paid: float) -> None:
        if (energy := paid + self._cost.variation(values)) < self.energy:
            self.incumbent = Values(energy, values)
