"""Labelling with a certificate, by lifting to the label dimension."""

from __future__ import annotations

import dataclasses
import math
import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import checks, devices, grid_inputs
from liftcore.core.loop import in_step
from liftcore.core.memory import budget_bytes
from liftcore.core.regularizers import Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.graph import GraphProblem
from liftcore.solvers.labelling.inputs import MOST_COPIED_BYTES, GridInputs, scanned, seems_whole
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting import self_test
from liftcore.solvers.lifting.graphs.inputs import GraphInputs, graph_method
from liftcore.solvers.lifting.graphs.list_inputs import ListInputs
from liftcore.solvers.lifting.graphs.stencil_inputs import StencilInputs, needs_stencil
from liftcore.solvers.lifting.inputs import LiftingInputs
from liftcore.solvers.lifting.methods import whole_method
from liftcore.solvers.lifting.strip_inputs import StripInputs, strip_budget
from liftcore.solvers.lifting.strip_passes import StripPasses


def planned(
    *arguments: Any,
    device: str,
    threads: int | None,
    memory: float | None = None,
    edges: object = None,
    connectivity: int = 1,
) -> tuple[GridInputs, Trial]:
    """Check the `arguments` of LiftingInputs, and turn to strips if the problem does not fit."""
    on_gpu, allowed = devices.check_device(device).startswith("cuda"), budget_bytes(memory)
    connectivity = checks.integer("connectivity", connectivity, least=1)
    if edges is not None or connectivity > 1 or needs_stencil(arguments[1]):
        graph = _graph_inputs(*arguments, edges=edges, connectivity=connectivity)
        graph.memory = allowed
        return graph, Trial(Lifting, self_test.graph_problem, (edges is not None,))
    inputs = LiftingInputs(*arguments)
    inputs.memory = allowed
    if not inputs.is_tiny:
        hardware = ANY_GPU if on_gpu else Cpu(devices.select_threads(threads))
        if (budget := strip_budget(inputs, hardware)) is not None:
            inputs = StripInputs(*arguments)
            inputs.memory = allowed
            inputs.plan(hardware, budget)
    kind = inputs.axes, inputs.isotropic, inputs.term.penalty, inputs.term.limit < math.inf
    return inputs, Trial(Lifting, self_test.problem, kind)


def _graph_inputs(*arguments: Any, edges: object, connectivity: int) -> GraphInputs:
    cost, regularizer, labels, spacing, mask, ranks = arguments
    if ranks is not None:
        raise ValueError(
            "comm does not go with edges, connectivity, several tables, or one that forbids pairs"
        )
    if edges is None:
        return StencilInputs(cost, regularizer, labels, spacing, mask, connectivity)
    if spacing is not None or connectivity > 1:
        raise ValueError("spacing and connectivity are for a grid, and do not go with edges")
    return ListInputs(cost, regularizer, labels, mask, edges)


class Lifting(LabelSolver):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for any costs.

    Anisotropic convex terms are solved to their global optimum. Isotropic TV counts the perimeters
    of the level sets of u; `tol` then applies to the convex relaxation, and its rounding keeps a
    true gap of a few percent. Isotropic Huber and Lipschitz terms are relaxed too, with wider gaps.
    Under Potts, truncated and tabulated terms the gap is typically 0.1 %, and the solve also ends
    once it has stopped shrinking. The bound holds at every iteration for all.

    The guide is docs/guide/labelling.md. The bounds are derived in docs/theory/trws.md,
    docs/theory/level-sets.md and docs/theory/convex-terms.md.

    Parameters
    ----------
    cost
        The grid's one to three axes, then the label axis. ``+inf`` forbids a label. A volume of
        more than 16 MiB, or any in strips, may be read in place, and must not change meanwhile.
        This and the other arrays may be in GPU memory, with any strides: see
        docs/guide/networks.md. A `CostStrips` supplies the volume some rows at a time.
    regularizer
        A `TV`, `Quadratic`, `Huber`, `Lipschitz`, `Potts`, `TruncatedLinear`, `TruncatedQuadratic`
        or `Pairwise`.
    labels
        The labels' increasing values; by default 0, 1, 2, ...
    spacing
        The distance between pixels: one number, or one for each axis. It divides the differences.
    mask
        True for the pixels that take part. The others have no cost and no edges, and NaN in the
        solution.
    device
        "cpu", "cuda", "cuda:N", or "auto": a GPU for large problems, if one passes a self-check.
    threads
        The most threads to use; by default, all cores open to the process. The result is the same
        for any number.
    edges
        Makes it a graph, with `cost` of shape (nodes, labels): a row of two node numbers for each
        edge, or a SciPy sparse matrix, whose entries multiply the weight. The term is summed over
        the edges, and its weight is one number or one for each. See docs/guide/graphs.md.
    connectivity
        As in scikit-image: 2 gives a pixel 8 neighbours and a voxel 18, and 3 gives a voxel 26. A
        weight for all directions is divided by each edge's length.
    initial
        A labelling to start from, as integer indices or as the labels' values. No answer has a
        higher energy.
    comm
        An mpi4py communicator. Each rank then passes its own rows of all arrays, and gets those of
        the solution, with the figures of the whole. See docs/guide/mpi.md.
    memory
        The most bytes for this process to allocate; by default what is free. A problem that needs
        more is solved in strips of rows, and its bound still covers all labels. See
        docs/guide/large-problems.md.
    rounding
        How an isotropic term's relaxed solution becomes a labelling. "threshold" cuts it at one
        half, which prefers no direction. "best" returns the least energy found, which has a
        narrower gap, but favours the grid's axes.

    References
    ----------
    Pock, Cremers, Bischof and Chambolle, "Global Solutions of Variational Models with Convex
    Regularization" (2010). Kolmogorov, "Convergent Tree-Reweighted Message Passing for Energy
    Minimization" (2006).

    Examples
    --------
    >>> cost = [[[0, 3], [2, 0]], [[0, 3], [1, 1]]]  # 2 by 2 pixels, 2 labels
    >>> result = lc.Lifting(cost, lc.TV(0.5, isotropic=False)).solve()
    >>> result.solution[0]
    array([0., 1.])
    >>> round(result.energy, 3), round(result.lower_bound, 3)
    (2.0, 2.0)
    """

    def __init__(
        self,
        cost: ArrayLike | CostStrips,
        regularizer: Regularizer,
        labels: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        edges: Any = None,
        connectivity: int = 1,
        initial: ArrayLike | None = None,
        comm: Any = None,
        memory: float | None = None,
        rounding: str = "threshold",
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            arguments = cost, regularizer, labels, spacing, mask, ranks
            options: dict[str, Any] = {
                "memory": memory,
                "edges": edges,
                "connectivity": connectivity,
            }
            inputs, trial = planned(*arguments, device=device, threads=threads, **options)
            super().__init__(inputs, trial, device, threads, started, rounding)
            if ranks is not None:
                ranks.require_same(initial="none" if initial is None else "one")
            if initial is not None:
                with devices.freed_on_error(self._backend.device):
                    self._method.start_from(self._checked_labelling(initial))
                self._seconds = time.perf_counter() - started

    def _checked_labelling(self, initial: ArrayLike) -> NDArray[np.int32]:
        problem, (values,) = self._problem, self._label_values
        inside = None if problem.mask is None else problem.owned(problem.mask)
        grid = problem.owned(np.broadcast_to(0, self._grid)).shape
        indices = grid_inputs.label_indices("initial", initial, grid, values, inside)
        return (indices if problem.slab is None else problem.slab.widened(indices)).ravel()

    def update(self, cost: ArrayLike) -> None:
        """Replace the costs by others of their shape, for a loop that re-estimates its model.

        The next solve starts from the present answer, and under a term that is a sum over edges
        also from the present messages. Its figures and its history are about the new costs alone.
        """
        with self._exclusive():
            self._require_open()
            backend, earlier, started = self._backend, self._method, time.perf_counter()
            if self._ranks is not None or isinstance(earlier, StripPasses):
                raise ValueError(
                    "update does not go with comm, or with a solve in strips: build a new solver"
                )
            volume, shape = grid_inputs.cost_volume(cost), (*self._grid, len(self._problem.values))
            if volume.shape != shape:
                raise ValueError(f"cost must keep the shape {shape}, got {volume.shape}")
            dtype = grid_inputs.kernel_dtype(volume)
            borrows = backend.reads_in_place(volume, dtype) and volume.nbytes > MOST_COPIED_BYTES
            backend.home.require_memory(
                volume.size * dtype.itemsize * (not borrows), "the new cost", "use fewer labels"
            )
            problem = dataclasses.replace(
                self._problem,
                cost=backend.place_cost(volume, dtype, borrows),
                least=np.empty(self._problem.pixels),
                whole_costs=seems_whole(volume),
                narrow=self._problem.narrow and dtype == self._problem.cost.dtype == np.uint8,
            )
            backend.forget(self._problem.least)
            method: Any = graph_method if isinstance(problem, GraphProblem) else whole_method
            self._begin(problem, partial(scanned, grid=self._grid, borrowed=borrows), method)
            self._method.incumbent.offer_whole(earlier.incumbent.labelling)
            self._method.inherit(earlier)
            self.result, self._iterations, self._history = None, 0, []
            self._seconds = time.perf_counter() - started
