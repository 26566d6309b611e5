"""The duals of all rows, and the iterates of one round, on either device."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.arguments import struct_type
from liftcore.runtime.buffers import on_host
from liftcore.runtime.device import Device
from liftcore.solvers.shape_matching.product import (
    COLUMN,
    Columns,
    Floats,
    ProductProblem,
    ProductSize,
    ProgrammeArrays,
)

Programme = struct_type("shape_matching/halpern_math.hpp", "Programme")

UNIT = "shape_matching/matching"


class ProductDuals:
    """Prices the product's columns. A solve on a GPU has one on the CPU too, to list them."""

    def __init__(self, device: Device, problem: ProductProblem) -> None:
        self.device, self._kernels = device, device.kernels(UNIT)
        size = ProductSize.of(problem.source, problem.target)
        self.duals: Any = device.zeros(size.rows, np.float32)
        self._least = device.zeros(size.groups, np.float32)
        self._struct = problem.struct(device, self.duals)

    def set_duals(self, rows: NDArray[np.int64], values: Floats) -> None:
        if self.device.on_gpu:
            arrays = self.device.upload(rows), self.device.upload(values)
            self._kernels.launch("scatter_duals", *arrays, len(rows), self.duals, threads=len(rows))
        else:
            self.duals[rows] = values

    def price(self, enough: float, near: float) -> Floats:
        """Return each group's least reduced cost. Those above `near` keep their last one."""
        least = self._least
        self._kernels.launch("price_groups", self._struct, enough, near, least, threads=least.size)
        return on_host(least)

    def columns(self, groups: NDArray[Any], limits: NDArray[Any] | float) -> Columns:
        """Return the columns of these groups whose reduced cost is within the group's limit."""
        most = np.array(np.broadcast_to(limits, groups.shape), np.float64)
        asked, found = (groups.astype(np.int64), most, len(groups)), np.array(8 * len(groups), "i8")
        while True:  # a second time if that guess is too low
            columns = np.empty(int(found), COLUMN)
            self._kernels.launch("list_columns", self._struct, *asked, columns, len(columns), found)
            if found <= len(columns):
                return columns[: int(found)]

    def iterated(
        self, arrays: ProgrammeArrays, count: int, step_ratio: float
    ) -> tuple[Floats, Floats]:
        """Take Halpern steps from the arrays' point, and return the primal and the dual one."""
        device, upload = self.device, self.device.upload
        primal, dual = upload(arrays.primal.copy()), upload(arrays.dual.copy())
        lp = Programme(
            columns=primal.size,
            rows=dual.size,
            covered_rows=arrays.covered_rows,
            entries=upload(arrays.entries),
            cost=upload(arrays.cost),
            row_step=upload(arrays.row_step),
            primal=primal,
            dual=dual,
            primal_anchor=upload(arrays.primal),
            dual_anchor=upload(arrays.dual),
            trust_radius=arrays.trust_radius,
        )
        if device.on_gpu:
            sums = device.zeros(dual.size, np.int64)
            for iteration in range(count):
                step = lp, step_ratio, iteration, iteration + 1 == count, sums
                self._kernels.launch("step_matching_columns", *step, threads=primal.size)
                self._kernels.launch("step_matching_rows", *step, threads=dual.size)
        else:
            self._kernels.launch("step_matching", lp, count, step_ratio)
        return on_host(primal), on_host(dual)
