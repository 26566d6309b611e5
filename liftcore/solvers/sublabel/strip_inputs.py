"""A sampled cost that is made a strip at a time. Only its convex envelopes are kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import grid_inputs, rounding
from liftcore.core.regularizers import TV
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.inputs import CostScan
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.labelling.relaxed_problem import RelaxedProblem
from liftcore.solvers.sublabel.hulls import Rows, Samples
from liftcore.solvers.sublabel.inputs import SublabelInputs, relaxed_problem, strip_height
from liftcore.solvers.sublabel.models import CostKind

Values = NDArray[np.float64]


class EnvelopeStrips(CostStrips):
    """A task's own cost, from 0 to `largest`. The energy is that of its envelopes, which spares
    a second pass. With ranks, `rows` may be asked for rows in the halo."""

    def __init__(
        self, shape: tuple[int, ...], rows: Callable[[int, int], ArrayLike], largest: float
    ) -> None:
        super().__init__(shape, rows)
        self.largest = largest


class StripInputs(SublabelInputs):
    kind = CostKind.ENVELOPES

    def __init__(
        self,
        cost: CostStrips,
        regularizer: TV,
        labels: object,
        spacing: object,
        mask: object,
        ranks: Ranks | None,
    ) -> None:
        self._cost, self._dtype = cost, grid_inputs.kernel_dtype(cost._outline())
        self.exact = not isinstance(cost, EnvelopeStrips)
        self._largest = cost.largest if isinstance(cost, EnvelopeStrips) else 0.0
        if ranks is not None and self.exact:
            raise ValueError("cost must be an array when comm is given, and not CostStrips")
        values = grid_inputs.label_values(labels, cost.shape[-1])
        what = f"cost of shape {cost.shape}"
        super().__init__(cost.shape[:-1], [values], what, regularizer, spacing, mask, ranks)
        self._source: RelaxedProblem | None = None

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(grid_inputs.long_axes(self.grid))

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return 0

    def _place_cost(self, backend: LabellingBackend) -> Any:
        return backend.upload(np.zeros(1, np.float32))

    def _strips(self, whole_rows: bool = False) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield layers of the first axis, with no cost outside the mask."""
        height, layer, labels = self.grid[0], self.grid[1:], len(self.values)
        step = max(strip_height(math.prod(layer), labels), 8 if len(layer) < 2 else 1)
        step = height if whole_rows and math.prod(layer) == 1 else step  # a chain is one row
        above = 0 if self.slab is None else self.slab.own.start
        for start in range(0, height, step):
            rows = slice(start, min(start + step, height))
            cost = np.empty((rows.stop - start, *layer, labels), self._dtype)
            self._cost._read(start - above, cost)
            if self.mask is not None:
                cost[~self.mask[rows]] = 0
            yield rows, cost

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        """The same pass builds the envelopes."""
        assert problem.least is not None
        least, cheapest = problem.least.reshape(self.grid), np.empty(self.grid)
        self._least, width = least, problem.lengths[0]

        def scanned() -> Iterator[Rows]:
            for rows, cost in self._strips(whole_rows=True):
                index = cost.argmin(-1)
                least[rows] = np.take_along_axis(cost, index[..., None], -1)[..., 0]
                grid_inputs.refuse_bad_costs(cost, least[rows], first_row=rows.start)
                cheapest[rows] = self.values[index]
                yield cost.reshape(-1, width, len(self.values)), least[rows].reshape(-1, width)

        if len(self.values) == 1:
            all(scanned())
        else:
            # An envelope that is to give the energy may not reach the ceiling, which is above 4.
            samples, ends = Samples(scanned, self.ends), self.values[self.ends]
            source = relaxed_problem(problem, ends, samples, self._largest / 4)
            build = source.tables
            assert build is not None
            built = [build(backend.device, source.layout(backend.device.lanes), 4)]

            def tables(*arguments: Any) -> list[Buffer]:
                return built.pop() if built else build(*arguments)

            self._source = replace(source, tables=tables)
        # A corner's place is a float32, and the cost may fall by all it has within one sample.
        error = rounding.error(
            self._largest, int(np.diff(self.ends).max(initial=0)) / 2, np.float32
        )
        return CostScan(cheapest.ravel(), problem.least, error * self.pixels)

    def relaxed(self, problem: LabelProblem) -> RelaxedProblem:
        source, self._source = self._source, None
        assert source is not None
        return source

    def true_cost(self) -> Callable[[Values], float] | None:
        return self._paid if self.exact else None

    def _paid(self, values: Values) -> float:
        """Return the true cost of some values, less the least costs. It reads each strip again.

        A forbidden value first moves to the nearest label that is allowed.
        """
        values, labels, sums = values.reshape(self.grid), self.values, []
        for rows, cost in self._strips():
            part, least = values[rows], self._least[rows]
            if not np.array_equal(cost.min(-1), least):
                raise ValueError(f"cost has changed in rows {rows.start} to {rows.stop - 1}")
            paid = _interpolated(cost, labels, part)
            if (barred := paid == np.inf).any():
                away = np.where(cost[barred] < np.inf, abs(labels - part[barred][:, None]), np.inf)
                part[barred] = labels[away.argmin(-1)]
                paid = _interpolated(cost, labels, part)
            sums.append(float((paid - least).sum()))
        return math.fsum(sums)


def _interpolated(cost: NDArray[Any], labels: Values, values: Values) -> Values:
    index = (np.searchsorted(labels, values, "right") - 1).clip(0, len(labels) - 2)
    share = (values - labels[index]) / (labels[index + 1] - labels[index])
    below, above = (np.take_along_axis(cost, index[..., None] + by, -1)[..., 0] for by in (0, 1))
    with np.errstate(invalid="ignore"):
        between = (1 - share) * below + share * above
    return np.where(share <= 0, below, np.where(share >= 1, above, between))
