"""Shape matching on a GPU: see backends.product.MatchingBackend and csrc/shape_matching/matching.cu."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.buffers import Constants
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import Kernels, load_kernels
from liftcore.runtime.cuda.memory import Arena
from liftcore.runtime.cuda.sources import Variant
from liftcore.solvers.shape_matching.product import (
    Floats,
    ProductProblem,
    ProductSize,
    Programme,
    ProgrammeArrays,
)

VARIANT = Variant("shape_matching/matching.cu")


class CudaIterates:
    def __init__(self, arena: Arena, kernels: Kernels, arrays: ProgrammeArrays) -> None:
        self._kernels, self._sums = kernels, arena.zeros(len(arrays.dual), np.int64)
        anchors = arena.upload(arrays.primal), arena.upload(arrays.dual)
        self._state = arena.copy_of(anchors[0]), arena.copy_of(anchors[1])
        constants = (
            arena.upload(array) for array in (arrays.entries, arrays.cost, arrays.row_step)
        )
        self._arrays = (*constants, *self._state, *anchors)
        sizes = len(arrays.primal), len(arrays.dual), arrays.covered_rows
        self._struct = Programme(*sizes, *(array.pointer for array in self._arrays), arrays.reach)

    def run(self, first: int, count: int, balance: float, finish: bool) -> None:
        self._sums.clear()  # an interruption may have left some
        for i in range(count):
            arguments = self._struct, balance, first + i, finish and i + 1 == count, self._sums
            self._kernels.launch("step_matching_columns", self._struct.columns, *arguments)
            self._kernels.launch("step_matching_rows", self._struct.rows, *arguments)

    def state(self) -> tuple[Floats, Floats]:
        return self._state[0].download(), self._state[1].download()


class CudaMatching:
    def __init__(self, problem: ProductProblem, gpu: Gpu) -> None:
        self.device, self._arena, self._kernels = gpu.name, Arena(gpu), load_kernels(gpu, VARIANT)
        size = ProductSize.of(problem.source, problem.target)
        self._keep = Constants(self._arena)
        try:
            self._duals = self._arena.zeros(size.rows, np.float32)
            self._least = self._arena.zeros(size.groups, np.float32)
            self._struct = problem.struct(self._keep, self._duals.pointer)
        except BaseException:
            self.close()
            raise

    def set_duals(self, rows: NDArray[np.int64], values: Floats) -> None:
        arrays = self._arena.upload(rows), self._arena.upload(values)
        self._kernels.launch("scatter_duals", len(rows), *arrays, len(rows), self._duals)

    def price(self, enough: float, near: float) -> Floats:
        self._kernels.launch(
            "price_groups", self._least.size, self._struct, enough, near, self._least
        )
        return self._least.download()

    def iterates(self, arrays: ProgrammeArrays) -> CudaIterates:
        return CudaIterates(self._arena, self._kernels, arrays)

    def close(self) -> None:
        self._arena.close()
