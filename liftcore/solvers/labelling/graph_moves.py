"""The incumbent on a graph, and the moves that improve it: see csrc/labelling/graph_moves.cpp."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from liftcore.runtime.device import Device
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.graph import GraphProblem
from liftcore.solvers.labelling.incumbent import Incumbent, Priced, Pricing
from liftcore.solvers.labelling.moves import CutMoves
from liftcore.solvers.labelling.problem import Labelling

# Annealing is tried above this gap, in this many runs.
ANNEALED_GAP, ANNEALINGS = 0.02, 4

# The runs visit about this many edges in all. A small graph gets this many sweeps for each cost.
ANNEALED_VISITS, SWEEPS_PER_CELL = 10**7, 10


class GraphPricing(Pricing):
    """The energy and the fusion of labellings on a graph. A forbidden pair has a finite price."""

    hard = False

    def __init__(self, cpu: Device, problem: GraphProblem) -> None:
        self.device, self._graph = cpu, problem.moves_struct
        self._kernels = cpu.kernels(problem.moves_unit)

    def energy(self, priced: Priced) -> float:
        self._kernels.launch("graph_energy", self._graph, priced[0], energy := np.zeros(()))
        return float(energy)

    def fuse(self, priced: Priced, candidate: Labelling, energy: float) -> float:
        saved = np.zeros(())
        self._kernels.launch("fuse_on_graph", self._graph, priced[0], candidate, saved)
        return float(saved)

    def mend(self, labels: Labelling, by: int) -> bool:
        return True


class GraphIncumbent(Incumbent):
    """The best labelling so far, which is kept in the topology's order of the nodes."""

    def __init__(self, cpu: Device, problem: GraphProblem, cheapest: Labelling) -> None:
        super().__init__(GraphPricing(cpu, problem), (problem.in_own_order(cheapest),))
        self._problem = problem

    def indices(self) -> NDArray[np.int32]:
        return self._problem.in_given_order(self.labelling)


class GraphMoves(CutMoves):
    """Cuts on a graph. Where the relaxation is loose, a cycle of expansions ends with annealing."""

    def __init__(
        self, backend: LabellingBackend, problem: GraphProblem, incumbent: Incumbent
    ) -> None:
        super().__init__(backend, problem, incumbent)
        self._annealings = 0

    def _cells(self) -> int:
        """A node with more edges takes longer in a move, as it does in a sweep."""
        return 6 * int(self._problem.pixels) * max(len(self._problem.values), 8)

    def expand(self) -> bool:
        ended = super().expand()
        if ended and self._bound < (1 - ANNEALED_GAP) * self._incumbent.energy:
            for _ in range(ANNEALINGS):
                self._anneal()
        return ended

    def _anneal(self) -> None:
        problem, edges, self._annealings = self._problem, self._problem.edges, self._annealings + 1
        sweeps = max(ANNEALED_VISITS // (2 * problem.topology.edges * ANNEALINGS), 10)
        sweeps = min(sweeps, SWEEPS_PER_CELL * problem.cost.size)
        # As hot as an edge's usual price, and every other time a third of that.
        usual = float(np.median(edges.weight) * np.median(edges.largest(finite=True)))
        heat, labels = usual / (1 + 2 * (self._annealings % 2)), self._incumbent.labelling.copy()
        self._backend.home.kernels(problem.moves_unit).launch(
            "anneal_labels", problem.moves_struct, labels, heat, sweeps, self._annealings
        )
        self._incumbent.offer(labels)
