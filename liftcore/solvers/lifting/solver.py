"""Labelling with a certificate, by lifting to the label dimension."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core import devices
from liftcore.core.loop import Figures, in_step
from liftcore.core.memory import Budget, budget_bytes
from liftcore.core.regularizers import Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime import machine
from liftcore.runtime.buffers import on_host
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda.device import ANY_GPU
from liftcore.runtime.device import Hardware
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.cost_strips import CostStrips
from liftcore.solvers.labelling.incumbent import CpuIncumbent
from liftcore.solvers.labelling.marginals import Marginals, above_least
from liftcore.solvers.labelling.pair_term import Penalty
from liftcore.solvers.labelling.problem import Labelling
from liftcore.solvers.labelling.solver import LabelSolver
from liftcore.solvers.lifting import self_test
from liftcore.solvers.lifting.backend import LiftingBackend
from liftcore.solvers.lifting.convex_relaxation import ConvexRelaxation, IsotropicConvex
from liftcore.solvers.lifting.inputs import LiftingInputs
from liftcore.solvers.lifting.level_set_pdhg import LevelSetPdhg
from liftcore.solvers.lifting.lipschitz import LipschitzIncumbent
from liftcore.solvers.lifting.strip_inputs import FEWEST_ROWS, StripInputs
from liftcore.solvers.lifting.strip_passes import StripPasses
from liftcore.solvers.lifting.table_trws import TableTrws
from liftcore.solvers.lifting.trws import Trws

# Strips leave room for the user's cost function, and for other programs.
SHARE_OF_FREE = 0.8


def _hardware(device: str, threads: int | None) -> Hardware:
    on_gpu = devices.check_device(device).startswith("cuda")
    return ANY_GPU if on_gpu else Cpu(devices.select_threads(threads))


class Lifting(LabelSolver[LiftingInputs]):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for any costs.

    Anisotropic convex terms are solved to their global optimum. Isotropic TV counts the perimeters
    of the level sets of u; `tol` then applies to the convex relaxation, and its rounding keeps a
    true gap, typically of 1-3 %. Isotropic Huber and Lipschitz terms are relaxed too, with wider
    gaps. Under Potts, truncated and tabulated terms the gap is typically 0.1 %, and the solve also
    ends once it has stopped shrinking. The bound holds at every iteration for all.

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
    comm
        An mpi4py communicator. Each rank then passes its own rows of all arrays, and gets those of
        the solution, with the figures of the whole. See docs/guide/mpi.md.
    memory
        The most bytes to allocate; by default what is free. A problem that needs more is solved in
        strips of rows, and its bound still covers all labels. See docs/guide/large-problems.md.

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

    _backend_type = LiftingBackend
    _backend: LiftingBackend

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
        comm: Any = None,
        memory: float | None = None,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            inputs = LiftingInputs(cost, regularizer, labels, spacing, mask, ranks)
            inputs.memory = budget_bytes(memory)
            if (limit := self._exceeded_limit(inputs, device, threads)) is not None:
                inputs = StripInputs(cost, regularizer, labels, spacing, mask)
                inputs.memory = budget_bytes(memory)
                inputs.plan(regularizer, _hardware(device, threads), limit)
                self._strip_place: dict[str, Any] = {"device": device, "threads": threads}
                device = "cpu"
            trial = Trial(
                Lifting,
                self_test.problem,
                (inputs.axes, inputs.isotropic, inputs.term.penalty, inputs.term.limit < math.inf),
            )
            super().__init__(inputs, trial, device, threads, started)
            if isinstance(inputs, StripInputs):  # each step is short, whatever the batch
                self._seconds_per_iteration = 0

    def _exceeded_limit(
        self, inputs: LiftingInputs, device: str, threads: int | None
    ) -> float | None:
        """Return the bytes that strips may take, or None if the problem is to be solved at once."""
        hard = inputs.term.penalty is Penalty.LIPSCHITZ  # no two strips' answers would fit together
        if inputs.slab is not None or hard or inputs.grid[0] <= FEWEST_ROWS:
            return None
        hardware, limit = _hardware(device, threads), inputs.memory
        needed = inputs.peak(hardware)
        if not hardware.on_gpu and needed > machine.NEGLIGIBLE_BYTES:
            free = machine.available_memory()
            limit = min(limit, SHARE_OF_FREE * free) if needed > min(free, limit) else limit
        return limit if needed > limit else None

    def _start(self, inputs: LiftingInputs, cheapest: Labelling) -> None:
        backend, problem = self._backend, self._problem
        self._incumbent = backend.incumbent(problem, cheapest)
        if isinstance(inputs, StripInputs):
            assert isinstance(self._incumbent, CpuIncumbent)
            self._strip_inputs = inputs
            self._method = StripPasses(inputs, problem, self._incumbent, self._open_strip)
            return
        if not problem.tabulated:
            variation = LevelSetPdhg if problem.isotropic else Trws
            self._method = variation(backend, problem, self._incumbent)
            return
        # The working units come from the first energy, and a stiff term makes the cheapest dear.
        self._incumbent.offer_whole(backend.new_labelling(problem))
        if problem.penalty is Penalty.LIPSCHITZ:
            self._incumbent = LipschitzIncumbent(backend, problem, self._incumbent)
        if self._incumbent.energy > 0:
            tabulated = IsotropicConvex if problem.isotropic else TableTrws
            self._method = tabulated(backend, problem, self._incumbent)

    def _open_strip(self, **arguments: Any) -> _Strip:
        strip = _Strip(**arguments, **self._strip_place)
        strip._backend.budget = Budget(self._strip_inputs.strip_memory)
        self._device_name = strip._device_name
        return strip

    def _run_batch(self, iterations: int, tol: float) -> None:
        if not isinstance(method := self._method, StripPasses):
            return super()._run_batch(iterations, tol)
        before = self._energy(), method.bound, method.passes
        self._advance(iterations, tol)
        self._iterations = method.iterations
        if before != (self._energy(), method.bound, method.passes):
            self._record()
        return None

    def _conclude(self) -> None:
        if isinstance(self._method, Trws):
            before = self._energy()
            self._method.conclude()
            if self._history and self._energy() < before:
                del self._history[-1]
                self._record()

    def _obstacle(self) -> str | None:
        if isinstance(self._method, StripPasses) and self._method.settled():
            return f"strips of {self._strip_inputs.rows} rows are too thin, so give it more memory"
        return None

    def _costs_are_whole(self) -> bool:
        if not isinstance(self._method, StripPasses):
            return super()._costs_are_whole()
        return self._method.costs_are_whole(self._backend)

    def _release(self) -> None:
        if isinstance(self._method, StripPasses):
            self._method.close()
            del self._strip_inputs
        super()._release()

    def _marginals(self) -> Marginals:
        problem, method = self._problem, self._method
        if isinstance(method, StripPasses):
            raise MemoryError("marginals need the whole problem in memory, and it is in strips")
        stage = method.stage if isinstance(method, IsotropicConvex) else method
        if isinstance(stage, LevelSetPdhg | ConvexRelaxation):
            return self._shares(stage.shares())
        assert problem.least is not None
        cost = on_host(problem.cost).reshape(problem.pixels, -1)
        beliefs = problem.owned(cost) - problem.owned(problem.least)[:, None]
        if isinstance(stage, Trws) and (received := stage.received()) is not None:
            beliefs += received
        return Marginals("min_marginals", above_least(beliefs))

    def _tight(self) -> bool:
        return self._problem.tabulated or isinstance(self._method, StripPasses) or super()._tight()

    def _figures(self) -> Figures:
        figures = super()._figures()
        if isinstance(self._method, Trws | StripPasses):
            return figures._replace(residual=figures.residual * self._method.open_share())
        stage = self._method.stage if isinstance(self._method, IsotropicConvex) else None
        if not isinstance(stage, ConvexRelaxation) or stage.relaxed_energy == math.inf:
            return figures
        pair = stage.relaxed_energy, stage.bound
        return figures._replace(
            relaxed_energy=self._floor + stage.relaxed_energy,
            relaxed_bound=self._floor - self._floor_error + stage.bound,
            residual=min(figures.residual, self._relative_gap(max(pair), min(pair))),
        )


class _Strip(Lifting):
    """See strip_passes.Strip."""

    def _exceeded_limit(self, inputs: LiftingInputs, device: str, threads: int | None) -> None:
        return None

    def step(self, tol: float, most_iterations: int) -> bool:
        if self._figures().residual > tol and self._iterations < most_iterations:
            self._advance(
                batch := min(self._batch_size(tol), most_iterations - self._iterations), tol
            )
            self._iterations += batch
        return self._figures().residual <= tol or self._iterations >= most_iterations

    def outcome(self) -> tuple[NDArray[np.int32], Figures, int]:
        self._conclude()
        return self._incumbent.indices(), self._figures(), self._iterations

    def from_below(self, row: int) -> NDArray[np.float64] | None:
        if not isinstance(self._method, Trws):
            return None
        return self._method.from_below(row, math.prod(self._grid[1:]))
