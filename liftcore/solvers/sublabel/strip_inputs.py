"""A sampled cost that is made a strip at a time. It is read again for each pass over it."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import grid_inputs
from liftcore.core.regularizers import Regularizer
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import Ranks
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.inputs import CostScan
from liftcore.solvers.labelling.problem import LabelProblem
from liftcore.solvers.sublabel.hulls import Rows
from liftcore.solvers.sublabel.inputs import SampledInputs, seems_convex, strip_height
from liftcore.solvers.sublabel.models import CostKind
from liftcore.solvers.sublabel.samples import Parts


class StripInputs(SampledInputs):
    kind = CostKind.ENVELOPES

    def __init__(
        self,
        cost: CostStrips,
        regularizer: Regularizer,
        labels: object,
        spacing: object,
        mask: object,
        ranks: Ranks | None,
    ) -> None:
        self._cost, self._dtype = cost, grid_inputs.kernel_dtype(cost._outline())
        if ranks is not None:
            raise ValueError("cost must be an array when comm is given, and not CostStrips")
        values = grid_inputs.label_values(labels, cost.shape[-1])
        what = f"cost of shape {cost.shape}"
        super().__init__(cost.shape[:-1], [values], what, regularizer, spacing, mask, ranks)
        self._checksums: dict[int, int] = {}

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(grid_inputs.long_axes(self.grid))

    def _cost_bytes(self, backend: LabellingBackend | None) -> int:
        return 0

    def _place_cost(self, backend: LabellingBackend) -> Any:
        return backend.upload(np.zeros(1, np.float32))

    def _strips(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield layers of the first axis, with no cost outside the mask. They share one buffer."""
        height, layer, labels = self.grid[0], self.grid[1:], len(self.values)
        step = max(strip_height(math.prod(layer), labels), 8 if len(layer) < 2 else 1)
        step = height if math.prod(layer) == 1 else min(step, height)  # a chain is one row
        buffer = np.empty((step, *layer, labels), self._dtype)
        for start in range(0, height, step):
            rows = slice(start, min(start + step, height))
            self._cost._read(start, cost := buffer[: rows.stop - start])
            if self.mask is not None:
                cost[~self.mask[rows]] = 0
            checksum = 0 if self._cost._steady else zlib.crc32(cost.data)
            if self._checksums.setdefault(start, checksum) != checksum:
                raise ValueError(f"cost has changed in rows {rows.start} to {rows.stop - 1}")
            yield rows, cost

    def _parts(self, problem: LabelProblem) -> Parts:
        return lambda: (cost.reshape(-1, len(self.values)) for _, cost in self._strips())

    def _rows(self, problem: LabelProblem) -> Callable[[], Iterator[Rows]]:
        assert problem.least is not None
        least, width = problem.least.reshape(self.grid), problem.lengths[0]
        return lambda: (
            (cost.reshape(-1, width, len(self.values)), least[rows].reshape(-1, width))
            for rows, cost in self._strips()
        )

    def scan_costs(self, backend: LabellingBackend, problem: LabelProblem) -> CostScan:
        assert problem.least is not None
        least, cheapest = problem.least.reshape(self.grid), np.empty(self.grid)
        self._convex = True
        for rows, cost in self._strips():
            index = cost.argmin(-1)
            least[rows] = np.take_along_axis(cost, index[..., None], -1)[..., 0]
            grid_inputs.refuse_bad_costs(cost, least[rows], first_row=rows.start)
            cheapest[rows] = self.values[index]
            self._convex = self._convex and seems_convex(cost, self.values)
        return CostScan(cheapest.ravel(), problem.least)
