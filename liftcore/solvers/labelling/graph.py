"""A labelling problem on any graph: see csrc/labelling/graph.hpp."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.core import rounding
from liftcore.runtime.arguments import Struct, struct_type
from liftcore.runtime.buffers import Buffer
from liftcore.solvers.labelling.problem import COST_TYPES, LabelProblem
from liftcore.solvers.labelling.topology import Lists, Stencil
from liftcore.solvers.labelling.whole_numbers import quantum_of

Graph = struct_type("labelling/graph.hpp", "Graph")

Floats = NDArray[np.float64]


class Kind(enum.IntEnum):
    """EdgeTerm in csrc/labelling/graph.hpp."""

    POTTS = 0
    LINEAR = 1
    TABLE = 2


class Offset(NamedTuple):
    """What the user's tables charge above those of EdgeTerms, whatever the labels."""

    total: float = 0.0
    size: float = 0.0  # the sum of its terms' absolute values
    entries: Floats = np.zeros(0)  # each term is one of these, times one of the `weights`
    weights: Floats = np.zeros(0)


class EdgeTerms(NamedTuple):
    """What the edges charge: the fields of Graph in csrc/labelling/graph.hpp.

    Until `for_kernels`, the weights may have a grid's shape, and `table_of` has plain numbers.
    """

    kind: Kind
    weight: Floats  # for each edge, or else for each direction
    values: Floats
    limit: float = math.inf
    tables: Floats | None = None
    table_of: NDArray[Any] | None = None  # each edge's table; by default each direction's
    offset: Offset = Offset()
    exact: bool = True  # whether no rounding has gone into the prices
    roundings: int = 0  # of sums over repeated edges
    per_edge: bool = True

    def of_edges(self, kept: NDArray[Any]) -> EdgeTerms:
        """Return the terms of the listed edges with these numbers."""
        table_of = None if self.table_of is None else self.table_of.take(kept)
        return self._replace(weight=self.weight.take(kept), table_of=table_of)

    def for_kernels(self, per_edge: bool, table_of: NDArray[Any] | None) -> EdgeTerms:
        weight = np.ascontiguousarray(self.weight, np.float64).ravel()
        table_of = None if table_of is None else np.ascontiguousarray(table_of, np.int32).ravel()
        return self._replace(weight=weight, table_of=table_of, per_edge=per_edge)

    @property
    def entries(self) -> int:
        return 0 if self.tables is None else self.tables.size

    @property
    def symmetric(self) -> bool:
        tables = self.tables
        return tables is None or not np.count_nonzero(tables != tables.swapaxes(1, 2))

    def largest(self, finite: bool = False) -> Floats:
        """Return each table's largest entry, or the one of another term."""
        if self.tables is None:
            return np.array([min(self.values[-1] - self.values[0], self.limit)])
        counts = self.tables < np.inf if finite else True
        return np.asarray(self.tables.max((1, 2), where=counts, initial=0))

    def submodular(self) -> bool:
        """Tell whether a cut can minimise these terms, if there are two labels."""
        t = self.tables
        return t is None or bool(np.all(t[:, 0, 0] + t[:, 1, 1] <= t[:, 0, 1] + t[:, 1, 0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphProblem(LabelProblem):
    """A labelling problem whose term lies on the edges of `topology`, and not on the axes.

    Its costs are in the host's memory, in the user's order. Labellings are in the topology's order.
    """

    topology: Lists | Stencil
    edges: EdgeTerms

    moves_unit = "labelling/graph_moves"

    @property
    def is_chain(self) -> bool:
        return False

    @property
    def sweep_cells(self) -> int:
        return 6 * self.topology.edges * max(len(self.values), 8)

    def largest_term(self) -> float:
        weight, prices = self.edges.weight, self.edges.largest(finite=True)
        most = float(weight[weight.argmax()]) * float(prices[prices.argmax()]) if len(weight) else 0
        return most * self.topology.edges / self.pixels

    def floor(self, least: Floats) -> tuple[float, float]:
        floor, error = super().floor(least)
        error += rounding.error(self.edges.offset.size, 128)
        return floor + self.edges.offset.total, error

    @functools.cached_property
    def ceiling(self) -> float:
        """Inside the solver, a forbidden pair costs this, which is twice any finite energy."""
        if self.edges.tables is None or self.edges.tables.max() < np.inf:
            return math.inf
        assert self.least is not None
        excess = self.cost.reshape(self.pixels, -1) - self.least[:, None]
        costs = excess.max(1, where=np.isfinite(excess), initial=0)
        costs = costs if self.mask is None else costs[self.mask.ravel()]
        return 2 * (float(costs.sum()) + self.largest_term() * self.pixels) or 1.0

    def term_quantum(self) -> tuple[float, bool]:
        edges = self.edges
        prices = np.array([edges.limit]) if edges.tables is None else edges.tables
        if edges.kind is Kind.LINEAR:
            prices = np.append(prices, np.diff(edges.values))
        quantum = quantum_of(edges.weight) * quantum_of(prices[prices < np.inf])
        offset_quantum = quantum_of(edges.offset.entries) * quantum_of(edges.offset.weights)
        return min(quantum, offset_quantum), edges.exact

    def graph(self, placed: Callable[[NDArray[Any]], Buffer] | None = None) -> Struct:
        """Return the struct for the host, or with `placed` all that a GPU's sweeps read."""
        edges = self.edges
        fields = self.topology.fields() | {"mask": self.mask, "table_of": edges.table_of}
        if placed is None:
            fields |= {"cost": self.cost, "least": self.least, "values": edges.values}
            fields |= {"weight": edges.weight, "tables": edges.tables, "ceiling": self.ceiling}
        else:
            fields = {
                name: placed(each) if isinstance(each, np.ndarray) else each
                for name, each in fields.items()
            }
        return Graph(
            nodes=self.pixels,
            labels=len(self.values),
            cost_type=COST_TYPES.index(self.cost.dtype),
            term=edges.kind,
            limit=edges.limit,
            weight_per_edge=edges.per_edge,
            table_per_direction=edges.tables is not None and len(edges.tables) > 1,
            **fields,
        )

    @functools.cached_property
    def moves_struct(self) -> Struct:
        return self.graph()

    def in_own_order(self, given: NDArray[Any]) -> NDArray[Any]:
        return given if self.topology.order is None else given.take(self.topology.order)

    def in_given_order(self, own: NDArray[Any]) -> NDArray[Any]:
        if self.topology.order is None:
            return own
        given = np.empty(own.shape, own.dtype)
        given[self.topology.order] = own
        return given
