"""The user's own operators: matrices and SciPy's LinearOperators."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from liftcore.core import checks
from liftcore.operators.base import Array, NormalSolve, Operator, Shape, damped_inverse, grid_shape
from liftcore.runtime import machine
from liftcore.runtime.arrays import gpu_of
from liftcore.runtime.buffers import on_host

# A dense matrix is decomposed if that takes no more multiplications than this.
MOST_DECOMPOSITION_WORK = 3e10


class Matrix(Operator):
    """Anything with SciPy's ``@`` and ``.T``, applied to flattened images."""

    _needs_host = True

    def __init__(self, matrix: Any, shape: Shape, data_shape: Shape) -> None:
        self.shape, self.data_shape, self._matrix = shape, data_shape, matrix
        self._complex_image = self._complex_data = np.dtype(matrix.dtype).kind == "c"
        self._transposed = matrix.H if hasattr(matrix, "matvec") else matrix.T
        if self._complex_data and not hasattr(matrix, "matvec"):
            self._transposed = self._transposed.conj()

    @staticmethod
    def _applied(matrix: Any, values: Array, before: Shape, after: Shape) -> Array:
        if gpu := gpu_of(values):
            return gpu.placed(Matrix._applied(matrix, on_host(values), before, after))
        rows = values.reshape(-1, math.prod(before))
        # A LinearOperator may return its argument, or change it.
        products = np.array([matrix @ row.astype(np.result_type(row, float)) for row in rows])
        dtype = np.result_type(values, np.complex64 if np.iscomplexobj(products) else np.float32)
        return products.reshape(values.shape[: values.ndim - len(before)] + after).astype(dtype)

    def _forward(self, image: Array) -> Array:
        return self._applied(self._matrix, image, self.shape, self.data_shape)

    def _adjoint(self, data: Array) -> Array:
        return self._applied(self._transposed, data, self.data_shape, self.shape)

    def _normal_solve(self) -> NormalSolve | None:
        matrix = self._matrix
        work = math.prod(matrix.shape) * min(matrix.shape)
        if not isinstance(matrix, np.ndarray) or work > MOST_DECOMPOSITION_WORK:
            return None
        machine.require_memory(4 * matrix.nbytes, "decomposing operator", "make it sparse")
        _, values, basis = np.linalg.svd(matrix, full_matrices=False)
        gains, conjugate = values**2, basis.conj()

        def solve(g: Array, shift: float) -> Array:
            if gpu := gpu_of(g):
                return gpu.placed(solve(on_host(g), shift))
            weights = g.reshape(-1, basis.shape[1]) @ basis.T * damped_inverse(gains, shift, basis)
            return np.asarray(weights @ conjugate, g.dtype).reshape(g.shape)

        return solve


class SliceMatrix(Matrix):
    """A matrix for the last two axes, which is what an old pickle of `Radon` holds."""

    def _forward(self, image: Array) -> Array:
        return self._applied(self._matrix, image, self.shape[-2:], self.data_shape[-2:])

    def _adjoint(self, data: Array) -> Array:
        return self._applied(self._transposed, data, self.data_shape[-2:], self.shape[-2:])


def user_matrix(operator: Any, shape: Shape | None, data_shape: Shape) -> Matrix:
    """Check a matrix or a LinearOperator. Without `shape`, images are like data."""
    from scipy import sparse
    from scipy.sparse.linalg import aslinearoperator

    if hasattr(operator, "matvec"):
        matrix = aslinearoperator(operator)
    elif sparse.issparse(operator):
        matrix = sparse.csr_array(operator, dtype=np.result_type(operator.dtype, float), copy=True)
        checks.finite_array("operator", matrix.data, may_be_complex=True)
    else:
        matrix = checks.number_array("operator", operator)
        dtype = np.result_type(matrix.dtype, float)
        machine.require_memory(matrix.size * dtype.itemsize, "a copy of operator", "make it sparse")
        matrix = checks.finite_array("operator", matrix, may_be_complex=True).astype(dtype)
    count = math.prod(data_shape)
    if len(matrix.shape) != 2 or matrix.shape[0] != count:
        raise ValueError(
            f"operator must be a matrix with a row for each of the {count} values of data, got "
            f"shape {matrix.shape}"
        )
    columns = matrix.shape[1]
    grid = grid_shape(shape or (data_shape if columns == count else columns))
    if math.prod(grid) != columns:
        raise ValueError(f"shape must have the operator's {columns} columns as pixels, got {grid}")
    return Matrix(matrix, grid, data_shape)
