"""What the arguments of Lifting have in common for a list of edges and for a stencil."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from liftcore.core import checks, grid_inputs
from liftcore.core.memory import MemoryNeed
from liftcore.core.regularizers import Pairwise, Potts, Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.exact_cut import MessagesThenCut
from liftcore.solvers.labelling.graph import EdgeTerms, GraphProblem
from liftcore.solvers.labelling.graph_moves import GraphIncumbent, GraphMoves
from liftcore.solvers.labelling.inputs import SOLUTION_BYTES_PER_PIXEL, VolumeInputs
from liftcore.solvers.labelling.message_passing import MessagePassing
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.pair_term import PENALTIES, PairTerm, on_indices, pair_term
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.labelling.topology import Lists, Stencil
from liftcore.solvers.lifting.graphs.sweeps import GraphSweeps, graph_bytes, stride_of

# The grid that holds the costs has no term of its own.
NO_TERM = Potts(0.0)

# The least cost, three labellings, and what a fusion or a move keeps for each node.
NODE_BYTES = 32


def graph_method(backend: LabellingBackend, problem: GraphProblem, cheapest: Labelling) -> Method:
    incumbent = GraphIncumbent(backend.home, problem, cheapest)
    sweeps = GraphSweeps(backend, problem, incumbent)
    messages = MessagePassing(sweeps, GraphMoves(backend, problem, incumbent))
    if len(problem.values) == 2 and not backend.device.on_gpu and problem.edges.submodular():
        return MessagesThenCut(backend, messages, problem.topology.edges, patience=0)
    return messages


class GraphInputs(VolumeInputs):
    """The checked arguments of a problem on a graph.

    The costs and the incumbent stay on the host, and the device passes the messages.
    """

    takes = tuple(PENALTIES)
    advice = "use fewer labels or a smaller graph"
    _edges: int
    _given: EdgeTerms  # in the user's order of the edges

    def __init__(
        self, cost: object, regularizer: Regularizer, labels: object, mask: object
    ) -> None:
        if isinstance(cost, CostStrips):
            raise TypeError("cost must be an array, as strips do not go with a graph's term")
        checks.one_of_kinds("regularizer", regularizer, self.takes)
        super().__init__(cost, NO_TERM, labels, None, mask)
        self._formula: PairTerm | None = None
        if not isinstance(regularizer, Pairwise):
            self._formula = pair_term(regularizer, self.takes, len(self.values))
        self._places = self.values if on_indices(regularizer) else self.label_values[0]

    @abstractmethod
    def _graph(self, backend: LabellingBackend) -> tuple[Lists | Stencil, EdgeTerms]:
        """Return the topology in the order that suits the device, and its edges' terms."""

    def open_backend(self, device: str, threads: int, trial: Trial) -> LabellingBackend:
        backend = super().open_backend(device, threads, trial)
        backend.home = Cpu(threads) if backend.device.on_gpu else backend.device
        self._backend = backend
        return backend

    def _home(self) -> None:
        """The costs come to the host, so they ask for no GPU."""

    def _parallel_cells(self) -> int:
        return self.pixels * self.cells

    def _entries(self) -> int:
        return super()._entries() + self._edges * self.cells + self._given.entries

    def _solver_bytes(self, hardware: Hardware, lengths: object) -> int:
        labels, kind = len(self.values), self._given.kind
        # Each table is there in float64, and twice in float32 with padded rows.
        tables = 8 * self._given.entries * (labels + stride_of(hardware, labels)) // labels
        return tables + graph_bytes(hardware, self.pixels, self._edges, labels, kind)

    def memory_need(self, backend: LabellingBackend) -> MemoryNeed:
        on_host = (SOLUTION_BYTES_PER_PIXEL + NODE_BYTES) * self.pixels + self._given.weight.nbytes
        on_host += self._cost_bytes(backend)
        return MemoryNeed(self._solver_bytes(backend.device, ()), on_host)

    def _axis_order(self, hardware: Hardware) -> tuple[int, ...]:
        return tuple(grid_inputs.long_axes(self.grid))

    def _new_problem(self, **fields: Any) -> GraphProblem:
        topology, edges = self._graph(self._backend)
        return GraphProblem(**fields, topology=topology, edges=edges)

    def method(
        self, backend: LabellingBackend, problem: GraphProblem, cheapest: Labelling
    ) -> Method:
        return graph_method(backend, problem, cheapest)
