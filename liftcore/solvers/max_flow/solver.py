"""Labelling with total variation as a maximum flow through the layers between the labels."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, grid_inputs
from liftcore.core.loop import in_step
from liftcore.core.regularizers import TV
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.backend import LabellingBackend, incumbent_bytes
from liftcore.solvers.labelling.incumbent import Incumbent
from liftcore.solvers.labelling.inputs import VolumeInputs, labelling_peak
from liftcore.solvers.labelling.method import Method
from liftcore.solvers.labelling.problem import Labelling, LabelProblem
from liftcore.solvers.labelling.relaxation import (
    Relaxation,
    dual_share,
    relaxed_variation,
)
from liftcore.solvers.labelling.relaxed_problem import TileLayout, row_order
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.labelling.weights import weight_cap
from liftcore.solvers.max_flow import self_test
from liftcore.solvers.max_flow.flow_fields import Flows, read_flows
from liftcore.solvers.max_flow.models import TUNINGS, TWO_LABEL_FLOW, flow_model

MOST_INNER_ITERATIONS = 1000
FIRST_BATCH = 12


def _solver_bytes(
    hardware: Hardware, lengths: Sequence[int], labels: int, uniform: bool, ordered: bool
) -> int:
    layout = TileLayout.of(flow_model(labels, ordered), lengths, labels - 1, hardware.lanes)
    return incumbent_bytes(hardware, math.prod(lengths), False) + layout.buffers(4, uniform).nbytes


def peak_bytes(grid: tuple[int, ...], labels: int) -> int:
    """Return the peak of a solve on the CPU, with float32 costs and one weight."""
    cpu = Cpu(1)
    lengths = [grid[axis] for axis in row_order(grid, cpu.lanes)]
    return labelling_peak(math.prod(grid), labels, _solver_bytes(cpu, lengths, labels, True, True))


class MaxFlowInputs(VolumeInputs):
    keeps_least = False  # they would take a fifth of the memory for two labels
    _seeds: NDArray[Any] | None = None

    def plant(self, seeds: object, parts: int) -> None:
        self._parts = parts
        if self.slab is not None:
            self.slab.ranks.require_same(seeds="none" if seeds is None else "some")
        if seeds is None:
            return
        self._seeds = grid_inputs.seed_indices("seeds", seeds, self.own_grid, len(self.values))
        self._dtype = np.promote_types(self._dtype, np.float32)

    def _borrows(self, backend: LabellingBackend | None) -> bool:
        return self._seeds is None and super()._borrows(backend)

    def _place_cost(self, backend: LabellingBackend) -> Any:
        if self._seeds is None:
            return super()._place_cost(backend)
        cost = np.array(on_host(self._volume), self._dtype, order="C")
        own = slice(None) if self.slab is None else self.slab.own
        seeded = (self._seeds >= 0) & (True if self.mask is None else self.mask[own])
        for label in range(cost.shape[-1]):
            layer, chosen = cost[..., label], self._seeds == label
            clash = seeded & chosen & (layer == np.inf)
            checks.refuse("seeds", self._seeds, clash, "labels that cost allows")
            layer[seeded & ~chosen] = np.inf
        return backend.upload(cost if self.slab is None else self.slab.widened(cost))

    def _solver_bytes(self, hardware: Hardware, lengths: Sequence[int]) -> int:
        return _solver_bytes(hardware, lengths, len(self.values), self.uniform, self.term.convex)

    def method(
        self, backend: LabellingBackend, problem: LabelProblem, cheapest: Labelling
    ) -> Method:
        incumbent = backend.incumbent(backend.pricing(problem), cheapest)
        if incumbent.energy == 0:
            return Method(problem, incumbent)
        return AugmentedFlow(backend, problem, incumbent, self._parts)


class AugmentedFlow(Relaxation):
    starts_well = False

    def __init__(
        self, backend: LabellingBackend, problem: LabelProblem, incumbent: Incumbent, parts: int
    ) -> None:
        self.parts, self._candidate = parts, backend.new_labelling(problem)
        incumbent.offer_whole(self._candidate)  # under a stiff term, any constant is a good start
        cap = weight_cap(problem, incumbent.energy)
        # Capping only some isotropic weights could lower the relaxation's optimum.
        some_below = any(axis.weight.min() < cap * axis.spacing for axis in problem.axes)
        if problem.isotropic and problem.over_ranks(any, some_below):
            cap = math.inf
        source = relaxed_variation(
            flow_model(len(problem.values), problem.term.convex), problem, problem.values, cap=cap
        )
        tuning = TUNINGS[source.model]
        step_ratio = tuning.step_ratio * dual_share(source, incumbent.energy)
        super().__init__(backend, source, tuning._replace(step_ratio=step_ratio), incumbent)

    def enclosure(self) -> tuple[float, float] | None:
        return super().enclosure() if self.problem.isotropic else None

    def batch_size(self, tol: float) -> int:
        """Two labels are often done at once, and their gap then falls at most as a fourth power."""
        usual = super().batch_size(tol)
        if self.source.model is not TWO_LABEL_FLOW or not tol:
            return usual
        needed = self._iterations * ((self.residual() / tol) ** 0.25 - 1) if self._iterations else 0
        return min(max(2 * math.ceil(needed / 2), FIRST_BATCH, usual // 2), usual)


class ContinuousMaxFlow(LabelSolver):
    """Minimise the energy of `Lifting` with `TV`, by an augmented-Lagrangian flow algorithm.

    For two labels it is the fastest solver here, and the smallest. It also gives the flows that
    prove its bound. docs/theory/max-flow.md has the formulas.

    Parameters
    ----------
    cost, labels, spacing, mask, device, threads, comm, rounding
        As for `Lifting`.
    regularizer
        A `TV`. Its weight is the capacity of the spatial flows.
    seeds
        For each pixel, the index of the label that it must take, or -1.
    inner_iterations
        Steps of the spatial flows in each iteration. 1 is the linearised algorithm, which takes
        the least time.

    References
    ----------
    Bae, Yuan, Tai and Boykov, "A Fast Continuous Max-Flow Approach to Non-Convex Multi-Labeling
    Problems" (2014).

    Examples
    --------
    >>> signal = np.array([0.1, 0.6, 0.2, 0.9, 0.8, 1.0])
    >>> cost = np.stack([signal, 1 - signal], axis=-1)
    >>> lc.ContinuousMaxFlow(cost, lc.TV(0.3)).solve().solution
    array([0., 0., 0., 1., 1., 1.])
    """

    def __init__(
        self,
        cost: ArrayLike,
        regularizer: TV,
        labels: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        seeds: ArrayLike | None = None,
        inner_iterations: int = 1,
        comm: Any = None,
        rounding: str = "threshold",
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            parts = checks.integer("inner_iterations", inner_iterations, least=1)
            if parts > (most := MOST_INNER_ITERATIONS if ranks is None else 1):
                rule = f"{most} or less" if ranks is None else "1 on several ranks"
                raise ValueError(f"inner_iterations must be {rule}, got {inner_iterations}")
            inputs = MaxFlowInputs(cost, regularizer, labels, spacing, mask, ranks)
            inputs.plant(seeds, parts)
            kind = max(inputs.axes, 2), len(inputs.values) == 2, inputs.term.convex
            trial = Trial(ContinuousMaxFlow, self_test.problem, kind)
            super().__init__(inputs, trial, device, threads, started, rounding)

    def flows(self) -> Flows:
        """Return the present flows, which obey all capacities and are conserved.

        Returns
        -------
        through_labels
            Shaped like `cost`: the flow past each label, which is at most that label's cost. The
            sum of ``through_labels[..., 0]`` is the total flow, and a bound on the energy.
        spatial
            Of shape (grid, labels - 1, axes): within the layer above each label, the flow from a
            pixel to the next one along each axis.
        """
        with self._exclusive():
            self._require_open()
            self._check_unchanged()
            iterates = getattr(self._method, "iterates", None)
            return Flows._make(map(self._problem.owned, read_flows(self._problem, iterates)))
