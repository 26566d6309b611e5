"""A bound on all samples from one sweep: see csrc/sublabel/sample_sweep.cpp."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.core.precision import SMALLEST_UNIT
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.solvers.labelling.shared_grid import Axis
from liftcore.solvers.lifting.sweeps import IntegerSweeps
from liftcore.solvers.sublabel.samples import SampledCost

SweepStruct = struct_type("sublabel/sample_sweep.hpp", "SampleSweep")

# The most units of a place, and of a slope.
RESOLUTION = 2.0**23

CELLS_PER_READING = 2**16


class Splits(NamedTuple):
    """How the messages on some knots share each pixel's belief among its axes."""

    knots: NDArray[np.int64]
    steps: NDArray[np.int16]  # (pixel, axis after the first, knot)
    unit: float

    @classmethod
    def of(
        cls, sweeps: IntegerSweeps, knots: NDArray[np.int64], unit: float, on_gpu: bool
    ) -> Splits:
        """`unit` is the energy that a cost of 1 in the sweeps' problem stands for."""
        problem, messages = sweeps.problem, sweeps.messages
        order = np.argsort([axis.stride for axis in problem.axes])
        steps = np.zeros((problem.pixels, len(order) - 1, len(knots)), np.int16)
        if messages is None or len(order) == 1:
            return cls(knots, steps, 0.0)
        # No message spans more than its capacities, or its largest jump.
        step = messages.scale.limit * (len(knots) - 1) / 2**14
        count = problem.pixels if on_gpu else CELLS_PER_READING // len(knots) + 1
        for start in range(0, problem.pixels, count):
            pixels = range(problem.pixels)[start : start + count]
            returned = [messages.from_next(pixels, int(axis)) for axis in order]
            total = sum(returned[1:], returned[0])
            for axis, own in enumerate(returned[1:]):
                steps[start : start + count, axis] = (total - len(order) * own) * (
                    1 / (len(order) * step)
                )
        return cls(knots, steps, step * messages.scale.unit * unit)


class SampleSweep:
    """Takes the cost's parts in order. `axes` have weights under which no energy is higher."""

    def __init__(
        self, cost: SampledCost, axes: tuple[Axis, ...], splits: Splits, cap: float
    ) -> None:
        self._cost, self._axes, values = cost, axes, cost.problem.values
        steepest = min(max(float(axis.weight.max()) / axis.spacing for axis in axes), cap)
        per_place, per_weight = (
            RESOLUTION / max(most, SMALLEST_UNIT**0.4)
            for most in (values[-1] - values[0], steepest)
        )
        self._per_unit = per_place * per_weight
        steps = np.floor(rounding.shrunk(np.diff(values) * per_place, 8))
        limits = [rounding.shrunk(cost.problem.term.limit * a.spacing * per_place, 8) for a in axes]
        between = np.interp(values, values[splits.knots], np.arange(len(splits.knots)))
        kept = sum(math.prod(cost.problem.lengths[:axis]) for axis in range(1, len(axes)))
        self._sweep = SweepStruct(
            per_unit=rounding.shrunk(self._per_unit, 8),
            per_weight=rounding.shrunk(per_weight, 16),
            steepest=RESOLUTION,
            places=np.concatenate([[0], steps.cumsum()]),
            limits=np.floor(np.minimum(limits, RESOLUTION)),
            knot_count=len(splits.knots),
            knots=splits.knots,
            shares=between % 1,
            splits=splits.steps,
            split_unit=min(splits.unit * self._per_unit, 1e200),
            messages=np.zeros((kept + 1, len(values))),
        )
        self._sums = np.zeros((cost.rows, 2))

    def take(self, part: NDArray[Any], rows: Struct) -> None:
        arguments = self._cost.struct(cost=part, axes=self._axes), rows, self._sweep, self._sums
        self._cost.cpu.kernels("sublabel/sample_sweep").launch("sweep_samples", *arguments)

    def bound(self) -> float:
        """Return it without the least costs, once all parts are taken."""
        bound, size = (math.fsum(column) for column in self._sums.T)
        error = rounding.error(size, self._cost.width + 4)
        return max(float(rounding.shrunk((bound - error) / self._per_unit, 8)), 0.0)
