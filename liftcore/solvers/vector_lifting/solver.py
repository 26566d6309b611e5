"""Labelling with several channels, whose cost or regulariser joins them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftcore.core.loop import Figures, Solver, in_step
from liftcore.core.regularizers import Regularizer
from liftcore.core.result import Result, Status
from liftcore.core.self_test import Trial
from liftcore.runtime.mpi.ranks import ranks_of
from liftcore.solvers.labelling.marginals import Marginals
from liftcore.solvers.lifting.solver import Lifting
from liftcore.solvers.vector_lifting import self_test
from liftcore.solvers.vector_lifting.coupled_channels import CoupledChannels
from liftcore.solvers.vector_lifting.inputs import VectorInputs, read_costs


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorResult(Result):
    """A Result whose `solution` has a label value for each channel, in its last axis.

    Attributes
    ----------
    interpolated
        The relaxed answer, thresholded between the labels. It is smoother than `solution`, and has
        no certificate. Until the relaxation has run, it equals `solution`.
    box_share
        The share of pixels at which the thresholded relaxed answer is a box, and so stands for one
        tuple of labels. It proves nothing: `gap` does.

    Examples
    --------
    >>> cost = np.ones((4, 4, 3, 3))  # 4 by 4 pixels, and 3 labels in each of two channels
    >>> cost[..., 2, 1] = 0
    >>> result = lc.VectorLifting(cost, lc.TV(0.1)).solve()
    >>> result.interpolated.shape
    (4, 4, 2)
    """

    interpolated: NDArray[np.float64] = field(repr=False)
    box_share: float


class OneChannel:
    """Stands in for CoupledChannels, since Lifting has quicker methods for a single one."""

    def __init__(self, scalar: Lifting) -> None:
        self._scalar, self.device = scalar, scalar._device_name

    def release(self) -> None:
        self._scalar.close()

    def check_unchanged(self) -> None:
        self._scalar._check_unchanged()

    def batch_size(self, tol: float) -> int:
        return self._scalar._batch_size(tol)

    def advance(self, iterations: int, tol: float) -> None:
        self._scalar._advance(iterations, tol)

    def figures(self) -> Figures:
        return self._scalar._figures()

    def solution(self) -> NDArray[np.float64]:
        return self._scalar._solution()[..., None]

    def relaxed_answer(self) -> tuple[NDArray[np.float64], float]:
        return self.solution(), 1.0

    def marginals(self) -> Marginals:
        kind, values = self._scalar.marginals()
        return Marginals(kind, [values])


class VectorLifting(Solver[VectorResult]):
    """Minimise ``sum over pixels x of cost[x, u(x)] + regularizer(u)``, for a vector-valued u.

    The problem is NP-hard. `lower_bound` holds at every iteration for every regulariser, and `tol`
    is met by the gap or by that of the convex relaxation. docs/theory/vector-lifting.md has the
    formulas.

    Parameters
    ----------
    cost
        One joint array, with the grid's one to three axes and then a label axis for each channel;
        or a list with one array (grid, labels) for each channel, which are added. ``+inf`` forbids
        labels. A joint uint8, uint16 or float array of more than 16 MiB may be read in place, and
        must not change while the solver is in use.
    regularizer
        A `TV`, `Huber`, `Quadratic` or `Lipschitz`. Its `coupling` joins the channels. Or a
        `Potts`, `TruncatedLinear` or `TruncatedQuadratic`, which is summed over the channels.
    labels
        A list with each channel's increasing values; by default 0, 1, 2, ... Without it, a joint
        cost has two channels.
    spacing, mask, device, threads, comm
        As for `Lifting`.

    References
    ----------
    Goldstein, Bresson and Osher, "Global Minimization of Markov Random Fields with Applications to
    Optical Flow" (2012). Strekalovskiy, Chambolle and Cremers, "Convex Relaxation of Vectorial
    Problems with Coupled Regularization" (2014).

    Examples
    --------
    >>> cost = np.ones((4, 4, 3, 3))  # 4 by 4 pixels, and 3 labels in each of two channels
    >>> cost[..., 2, 1] = 0
    >>> result = lc.VectorLifting(cost, lc.TV(0.1)).solve()
    >>> result.solution[0, 0]
    array([2., 1.])
    """

    def __init__(
        self,
        cost: ArrayLike | Sequence[ArrayLike],
        regularizer: Regularizer,
        labels: Sequence[ArrayLike] | None = None,
        spacing: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        device: str = "auto",
        threads: int | None = None,
        *,
        comm: Any = None,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        self._engine: OneChannel | CoupledChannels
        with in_step(ranks):
            costs = read_costs(cost, labels)
            if ranks is not None:
                ranks.require_same(channels=len(costs.values))
            if len(costs.values) == 1:
                volume, values = cast(ArrayLike, costs.volumes[0]), costs.values[0]
                scalar = Lifting(
                    volume, regularizer, values, spacing, mask, device, threads, comm=ranks
                )
                self._engine = OneChannel(scalar)
            else:
                inputs = VectorInputs(costs, regularizer, spacing, mask, ranks)
                trial = Trial(VectorLifting, self_test.problem, (inputs.axes, costs.joint))
                self._engine = CoupledChannels(inputs, trial, device, threads)
        super().__init__(self._engine.device, started, ranks)

    def marginals(self) -> Marginals:
        """Return what the method now knows of each channel's labels at each pixel: see `Marginals`.

        Later solves are not affected. With several ranks, all must call it.
        """
        with self._exclusive(), in_step(self._ranks):
            self._require_open()
            self._check_unchanged()
            return self._engine.marginals()

    def _release(self) -> None:
        self._engine.release()
        del self._engine

    def _check_unchanged(self) -> None:
        self._engine.check_unchanged()

    def _batch_size(self, tol: float) -> int:
        return self._engine.batch_size(tol)

    def _advance(self, iterations: int, tol: float) -> None:
        self._engine.advance(iterations, tol)

    def _figures(self) -> Figures:
        return self._engine.figures()

    def _solution(self) -> NDArray[np.float64]:
        return self._engine.solution()

    def _snapshot(self, status: Status) -> VectorResult:
        interpolated, box_share = self._engine.relaxed_answer()
        common = vars(super()._snapshot(status))
        return VectorResult(**common, interpolated=interpolated, box_share=box_share)
