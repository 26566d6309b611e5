"""The arguments of Lifting with `edges`."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.core import checks
from liftcore.core.memory import MemoryNeed
from liftcore.core.regularizers import Pairwise, Regularizer, strength_of
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.graph import EdgeTerms
from liftcore.solvers.labelling.topology import MOST_NUMBERS, Lists, list_bytes
from liftcore.solvers.lifting.graphs import terms
from liftcore.solvers.lifting.graphs.inputs import GraphInputs


def _matrix_edges(matrix: Any, nodes: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the edges of a SciPy sparse matrix, and their entries."""
    from scipy import sparse

    if matrix.shape != (nodes, nodes):
        raise ValueError(
            f"edges must be a matrix with a row and a column for each of the {nodes} nodes, got "
            f"shape {matrix.shape}"
        )
    given = sparse.coo_array(matrix)
    weights = checks.weights("edges", given.data).astype(np.float64)  # sums of bytes would wrap
    matrix = sparse.csr_array((weights, (given.row, given.col)), given.shape)
    matrix.eliminate_zeros()
    if len(loops := np.flatnonzero(matrix.diagonal())):
        raise ValueError(f"edges has a loop at node {loops[0]}: clear its diagonal by setdiag(0)")
    # A symmetric matrix has each edge twice, and rounding may have told the two apart.
    symmetric = not (abs(matrix - matrix.T) > 1e-6 * (matrix + matrix.T)).nnz
    entries = sparse.coo_array(sparse.triu(matrix) if symmetric else matrix)
    return np.stack([entries.row, entries.col], 1), entries.data


def _checked_ends(edges: object, nodes: int) -> NDArray[np.int32]:
    ends = checks.real_array("edges", edges)
    ends = ends.reshape(0, 2) if ends.size == 0 else ends
    if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind == "b":
        raise ValueError(
            f"edges must have a row of two node numbers for each edge, or be a sparse matrix; got "
            f"shape {ends.shape} and dtype {ends.dtype}"
        )
    if max(nodes, len(ends)) >= MOST_NUMBERS:
        raise ValueError(f"a graph must have under {MOST_NUMBERS:,} nodes and edges")
    if ends.dtype.kind == "f" or np.count_nonzero((ends < 0) | (ends >= nodes)):
        checks.indices("edges", ends, nodes, f"node numbers from 0 to {nodes - 1}")
    if np.count_nonzero(loops := ends[:, 0] == ends[:, 1]):
        edge = int(loops.argmax())
        raise ValueError(
            f"edges must join two different nodes, but edge {edge} is a loop at node "
            f"{int(ends[edge, 0])}: leave it out"
        )
    return np.ascontiguousarray(ends, np.int32)


class ListInputs(GraphInputs):
    """The checked arguments of a problem whose edges are listed."""

    def __init__(
        self, cost: object, regularizer: Regularizer, labels: object, mask: object, edges: object
    ) -> None:
        super().__init__(cost, regularizer, labels, mask)
        if len(self.grid) != 1:
            raise ValueError(
                f"cost must have the shape (nodes, labels) with edges, got {self._volume.shape}"
            )
        factors: Any = 1.0
        if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(edges):
            edges, factors = _matrix_edges(edges, self.pixels)
        self._ends = _checked_ends(edges, self.pixels)
        self._edges = count = len(self._ends)
        name, strength = strength_of(regularizer)
        weight = checks.weights(name, strength)
        if weight.shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {count} edges, got shape "
                f"{weight.shape}"
            )
        weight = np.multiply(weight, factors, out=np.empty(count), dtype=np.float64)
        if isinstance(regularizer, Pairwise):
            tables = terms.checked_tables(regularizer.table, len(self.values), [(count,)], "edge")
            table_of = np.arange(count) if tables.ndim == 3 and count else None
            tables = tables if tables.size else np.zeros(tables.shape[1:])
            self._given = terms.table_terms(weight, self._places, tables, table_of)
        else:
            assert self._formula is not None
            self._given = terms.formula_terms(self._formula, weight, self._places, [1.0])

    def memory_need(self, backend: LabellingBackend) -> MemoryNeed:
        need = super().memory_need(backend)
        return need._replace(on_device=need.on_device + list_bytes(self.pixels, self._edges))

    def _graph(self, backend: LabellingBackend) -> tuple[Lists, EdgeTerms]:
        ends, given = self._ends, self._given
        placing = self.pixels, backend.home, backend.device.on_gpu
        kept = given.weight > 0
        kept = kept if self.mask is None else kept & self.mask[ends].all(1)
        if np.count_nonzero(kept) < len(kept):
            ends, given = ends[kept], given.of_edges(np.flatnonzero(kept))
        if given.tables is not None:
            given = terms.lowered(given, given.weight, given.table_of)
        if (lists := Lists.of(ends, *placing)).repeats:
            ends, given = terms.merged(ends, given, self.pixels)
            lists = Lists.of(ends, *placing)
        given, table_of = given.of_edges(lists.source >> 1), None
        if given.table_of is not None or not given.symmetric:
            table_of = (lists.source & 1) + (0 if given.table_of is None else 2 * given.table_of)
        return lists, given.for_kernels(True, table_of)
