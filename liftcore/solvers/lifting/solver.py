"""Labelling with a certificate, by lifting to the label dimension."""

from __future__ import annotations

import math
import time
from typing import Any

from numpy.typing import ArrayLike

from liftcore.core.loop import Figures, in_step
from liftcore.core.regularizers import Regularizer
from liftcore.core.self_test import Trial
from liftcore.runtime.buffers import on_host
from liftcore.runtime.mpi.ranks import ranks_of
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
from liftcore.solvers.lifting.table_trws import TableTrws
from liftcore.solvers.lifting.trws import Trws


class Lifting(LabelSolver[LiftingInputs]):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for any costs.

    Anisotropic convex terms are solved to their global optimum. Isotropic TV counts the perimeters
    of the level sets of u; `tol` then applies to the convex relaxation, and its rounding keeps a
    true gap, typically of 1-3 %. Isotropic Huber and Lipschitz terms are relaxed too, with wider
    gaps. Under Potts, truncated and tabulated terms the gap is typically 0.1 %, and the solve also
    ends once it has stopped shrinking. The bound holds at every iteration for all. docs/lifting.md,
    docs/convex-terms.md and docs/potts.md have the formulas.

    Parameters
    ----------
    cost
        The grid's one to three axes, then the label axis. ``+inf`` forbids a label. A volume of
        more than 16 MiB may be read in place, and must not change while the solver is in use.
        This and the other arrays may be in GPU memory, if they have ``__cuda_array_interface__``.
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
        the solution, with the figures of the whole. See docs/mpi.md.

    References
    ----------
    Pock, Cremers, Bischof and Chambolle, "Global Solutions of Variational Models with Convex
    Regularization". Kolmogorov, "Convergent Tree-Reweighted Message Passing for Energy
    Minimization".
    """

    _backend_type = LiftingBackend
    _backend: LiftingBackend

    def __init__(
        self,
        cost: ArrayLike,
        regularizer: Regularizer,
        labels: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        comm: Any = None,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        with in_step(ranks):
            inputs = LiftingInputs(cost, regularizer, labels, spacing, mask, ranks)
            trial = Trial(
                Lifting,
                self_test.problem,
                (inputs.axes, inputs.isotropic, inputs.term.penalty, inputs.term.limit < math.inf),
            )
            super().__init__(inputs, trial, device, threads, started)

    def _start(self, inputs: LiftingInputs, cheapest: Labelling) -> None:
        backend, problem = self._backend, self._problem
        self._incumbent = backend.incumbent(problem, cheapest)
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

    def _marginals(self) -> Marginals:
        problem, method = self._problem, self._method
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
        return self._problem.tabulated or super()._tight()

    def _figures(self) -> Figures:
        figures = super()._figures()
        if isinstance(self._method, Trws):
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
