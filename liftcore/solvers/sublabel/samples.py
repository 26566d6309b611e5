"""A sampled cost as the host's kernels read it, in parts: see csrc/sublabel/cells.hpp."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.cpu import Cpu
from liftcore.solvers.labelling.iterates import IteratesStruct
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.sublabel.models import CostKind

SampleRows = struct_type("sublabel/cells.hpp", "SampleRows")

# Yields the cost in C order, in parts (pixel, sample) of whole rows.
Parts = Callable[[], Iterator[NDArray[Any]]]


class SampledCost:
    """`ends` are the values that bound the intervals, on which an isotropic energy depends."""

    def __init__(
        self, problem: LabelProblem, parts: Parts, ends: NDArray[np.float64], threads: int
    ) -> None:
        axes = tuple(sorted(problem.axes, key=lambda axis: axis.stride))
        self.problem = dataclasses.replace(problem, axes=axes, cost=np.empty(0, np.float32))
        self.parts, self.ends, self.cpu = parts, ends, Cpu(threads)
        self.width = axes[0].length
        self.rows = problem.pixels // self.width

    def struct(self, **changes: Any) -> Struct:
        return dataclasses.replace(self.problem, **changes).struct(self.cpu.upload)

    def pieces(self) -> Iterator[tuple[NDArray[Any], Struct]]:
        """Yield each part, and its SampleRows."""
        first = 0
        for part in self.parts():
            yield part, SampleRows(first=first, count=(count := len(part) // self.width))
            first += count

    def variation(self, values: NDArray[np.float64]) -> float:
        levels, energy = len(self.ends) - 1, np.zeros(())
        intervals = IteratesStruct(isotropic=self.problem.isotropic, levels=levels, ends=self.ends)
        arguments = self.struct(), intervals, CostKind.NONE, values, values, energy
        self.cpu.kernels("sublabel/value_energy").launch("value_energy", *arguments)
        return float(energy)

    def paid(self, values: NDArray[np.float64]) -> float:
        """Return the cost of some values, less the least costs.

        A forbidden value first moves to the nearest label that is allowed.
        """
        labels, least, sums = self.problem.values, self.problem.least, []
        assert least is not None
        for cost, rows in self.pieces():
            pixels = slice(rows.first * self.width, (rows.first + rows.count) * self.width)
            inside = True if self.problem.mask is None else self.problem.mask.ravel()[pixels]
            paid = _interpolated(cost, labels, part := values[pixels])
            if (barred := (paid == np.inf) & inside).any():
                away = np.where(cost[barred] < np.inf, abs(labels - part[barred][:, None]), np.inf)
                part[barred] = labels[away.argmin(-1)]
                paid = _interpolated(cost, labels, part)
            sums.append(float((paid - least[pixels]).sum(where=inside)))
        return math.fsum(sums)


def _interpolated(
    cost: NDArray[Any], labels: NDArray[np.float64], values: NDArray[np.float64]
) -> NDArray[np.float64]:
    index = (np.searchsorted(labels, values, "right") - 1).clip(0, len(labels) - 2)
    share = (values - labels[index]) / (labels[index + 1] - labels[index])
    below, above = (cost[np.arange(len(cost)), index + by] for by in (0, 1))
    with np.errstate(invalid="ignore"):
        between = (1 - share) * below + share * above
    return np.asarray(np.where(share <= 0, below, np.where(share >= 1, above, between)))
