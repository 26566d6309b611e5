"""Two labels under a submodular term have an exact cut: see csrc/labelling/moves.hpp."""

from __future__ import annotations

import math

import numpy as np

from liftcore.core import grid_inputs
from liftcore.runtime import machine
from liftcore.solvers.labelling.backend import LabellingBackend
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.labelling.message_passing import FEW_CELLS, MessagePassing
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import LabelProblem

NODE_BYTES, EDGE_BYTES = 48, 32  # see csrc/labelling/min_cut.hpp

# A cut cannot heed a time limit, and beyond this many edges it may take many seconds.
MOST_EDGES = 2**24

# On a grid, a cut takes about as long as this many iterations.
PATIENCE = 50

# What a cut leaves of the gap is rounding.
CLOSED = 1e-9


def grid_patience(problem: LabelProblem) -> int:
    """Where few pixels prefer a label, as at a seam, messages must cross the whole grid often."""
    if problem.sweep_cells <= FEW_CELLS:  # to load the messages would take longer
        return 0
    some = grid_inputs.sample(problem.cost.reshape(-1, 2), 256, whole_axes=1)
    return 0 if np.mean(some[:, 0] == some[:, 1]) > 0.5 else PATIENCE


class MessagesThenCut(Method):
    """Cuts once `messages` have had `patience` iterations, if there is memory for the `edges`."""

    def __init__(
        self, backend: LabellingBackend, messages: MessagePassing, edges: int, patience: int
    ) -> None:
        super().__init__(messages.problem, messages.incumbent)
        self._backend, self._messages, self._has_cut = backend, messages, False
        self._needed: int = NODE_BYTES * self.problem.pixels + EDGE_BYTES * edges
        self._patience = patience if edges <= MOST_EDGES else math.inf

    @property
    def sweeps(self) -> object:
        return self._messages.sweeps

    def batch_size(self, tol: float) -> int:
        return self._messages.batch_size(tol)

    def _fits(self) -> bool:
        small = self._needed <= machine.NEGLIGIBLE_BYTES
        return self._needed <= self._backend.budget.left and (
            small or self._needed < machine.available_memory()
        )

    def advance(self, iterations: int, tol: float) -> int | None:
        if self._messages.iterations >= self._patience and self._fits():
            labels, bound = np.empty(self.problem.pixels, np.int32), np.zeros(())
            kernels = self._backend.home.kernels(self.problem.moves_unit)
            kernels.launch(
                "cut_two_labels", self.problem.moves_struct, 2 * self.energy, labels, bound
            )
            self.incumbent.offer_whole(labels)
            self.bound = max(self.bound, float(bound))
            self._patience, self._has_cut = math.inf, True
            return 1
        counted = self._messages.advance(iterations, tol)
        self.bound = max(self.bound, self._messages.bound)
        return counted

    def settled(self, tol: float) -> bool:
        if self._messages.iterations < self._patience < math.inf:
            return False
        return (self._has_cut and self.residual() < CLOSED) or self._messages.settled(tol)

    def inherit(self, earlier: Method) -> None:
        self._messages.inherit(earlier)

    def conclude(self) -> None:
        self._messages.conclude()

    def marginals(self) -> Marginals:
        """A cut gives none, so messages are passed for them."""
        while self._has_cut and self._messages.iterations < PATIENCE:
            self._messages.advance(10, CLOSED)
        return self._messages.marginals()
